"""Reaction networks as chemical Langevin equations."""
