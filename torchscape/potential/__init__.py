"""From barriers to potentials, probabilities and rates."""
