"""Rates, escape times and occupancies, by plain walkers or by splitting."""
