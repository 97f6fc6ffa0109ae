"""Optimisers of the action on one mesh."""
