"""Fates under signals that change in time."""
