"""Integrators of the noise-free flow and of its variations."""
