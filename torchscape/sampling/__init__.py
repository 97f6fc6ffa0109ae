"""Stochastic simulation and its running statistics."""
