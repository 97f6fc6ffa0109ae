"""Stochastic simulation, its running statistics, and validation of a landscape."""
