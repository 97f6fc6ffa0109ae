"""Evenly spaced lines along a flow in the plane."""

from collections.abc import Callable

import numpy as np

_CELLS, _STEPS, _SHORTEST = 22, 120, 10


def streamlines(drift: Callable[[np.ndarray], np.ndarray], limits: np.ndarray) -> list[np.ndarray]:
    """Lines (K, 2) in the direction of the flow. Each ends where it enters a cell that an earlier one crossed."""
    low, size = limits[:, 0], limits[:, 1] - limits[:, 0]

    def heading(u: np.ndarray) -> np.ndarray:
        velocity = drift(low + size * u) / size
        return velocity / np.linalg.norm(velocity, axis=1, keepdims=True)

    centres = (np.arange(_CELLS) + 0.5) / _CELLS
    seeds = np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)
    tracks = [seeds[np.argsort(-np.abs(seeds - 0.5).max(1), kind="stable")]]
    step = 0.25 / _CELLS
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            first = heading(tracks[-1])
            middle = heading(tracks[-1] + step / 2 * first)
            ahead = tracks[-1] + step * middle
            goes_on = ((first * middle).sum(1) > 0.5) & (np.abs(ahead - 0.5) < 0.5).all(1)
            tracks.append(np.where(goes_on[:, None], ahead, np.nan))

    taken = np.zeros((_CELLS, _CELLS), bool)
    lines = []
    for track in np.stack(tracks, 1):
        track = track[np.isfinite(track).all(1)]
        cells = tuple((track * _CELLS).astype(int).T)
        length = int(np.argmax([*taken[cells], True]))
        if length >= _SHORTEST:
            taken[cells[0][:length], cells[1][:length]] = True
            lines.append(low + size * track[:length])
    return lines
