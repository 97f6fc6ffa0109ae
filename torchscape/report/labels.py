"""Where to put names beside their points, on the screen and in print."""

import numpy as np

_DIRECTIONS = ((0, 1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1))
_GAPS, _POINT = (11, 28, 50), 7  # pixels


def half_size(text: str) -> np.ndarray:
    """In pixels, of a framed label of one or more lines."""
    lines = text.split("\n")
    return np.array([3.4 * max(map(len, lines)) + 5, 7.5 * len(lines) + 3])


def label_shifts(texts: list[str], centres: np.ndarray, marks: np.ndarray, lines: np.ndarray, size: np.ndarray) -> list:
    """In a frame of this size in pixels: the shift of each label from its centre that covers least.

    It keeps inside the frame, and off other labels and the `marks` (K, 2), before it keeps off the points of `lines`.
    """
    taken, shifts = [(point, np.full(2, _POINT)) for point in (*centres, *marks)], []
    for text, centre in zip(texts, centres, strict=True):
        half, costs = half_size(text), {}
        for gap in _GAPS:
            for side in _DIRECTIONS:
                place = (centre + np.array(side) * (half + gap)).clip(half + 2, np.maximum(size - half - 2, half + 2))
                covered = sum((np.abs(place - other) < half + extent).all() for other, extent in taken)
                crossed = (np.abs(lines - place) < half + 2).all(1).any()
                costs[tuple(place - centre)] = 400 * covered + 60 * crossed + gap * np.hypot(*side)
        shifts.append(np.array(min(costs, key=costs.__getitem__)))
        taken.append((centre + shifts[-1], half))
    return shifts
