"""From barriers to potentials, probabilities and rates, and the recovery of Q."""
