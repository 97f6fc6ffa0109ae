"""Predictions against measurements, and verdicts."""
