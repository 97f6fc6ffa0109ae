"""Figures and notebook reports."""
