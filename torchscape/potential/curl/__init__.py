"""The recovery of Q, which A-type walkers need."""
