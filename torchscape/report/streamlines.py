"""Evenly spaced lines along a flow in the plane."""

import numpy as np

from torchscape.common.arguments import as_tensor
from torchscape.report.plane import Plane
from torchscape.report.style import array

_CELLS, _STEPS, _SHORTEST = 22, 120, 10


def streamlines(plane: Plane, limits: np.ndarray) -> list[np.ndarray]:
    """Lines (K, 2) in the direction of the flow. Each ends where it enters a cell that an earlier one crossed."""
    land, model = plane.land, plane.land.model
    if model is None or model.size != 2:
        return []
    low, high = plane.even(limits.T)
    size = high - low

    def heading(u: np.ndarray) -> np.ndarray:
        velocity, going = np.full_like(u, np.nan), np.isfinite(u).all(1)
        if going.any():
            places = plane.uneven(low + size * u[going])
            drift = array(model.drift(as_tensor(places @ plane.rows, land.device))) @ plane.rows.T
            velocity[going] = drift / np.where(plane.logs, np.log(10) * places, 1) / size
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
            lines.append(plane.uneven(low + size * track[:length]))
    return lines
