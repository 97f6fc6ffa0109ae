"""How many barriers of 200 random systems converge, and how honest their errors are."""

import numpy as np
from harness import Figure
from known_systems import known_system

import torchscape as ts

SYSTEMS = 200


def measure() -> list[Figure]:
    converged, misses = [], []
    for seed in range(SYSTEMS):
        system = known_system(2 + seed % 11, seed)
        paths = ts.least_action(system.model, system.wells, system.saddle, device="cpu")
        good = np.array(paths.status) == "converged"
        converged += good.tolist()
        misses += (np.abs(paths.action.numpy() - system.barriers) / paths.error.numpy())[good].tolist()
    detail = f"{sum(converged)} of {len(converged)} barriers"
    return [
        Figure(f"Converged, of {SYSTEMS} random systems", 100 * np.mean(converged), "%", at_least=98, detail=detail),
        Figure("Their worst true error", max(misses), "stated errors", at_most=3),
    ]
