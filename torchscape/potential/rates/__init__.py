"""Small-noise formulas for occupancies and rates."""
