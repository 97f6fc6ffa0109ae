"""The Q that A-type walkers use, and their verdict on it."""
