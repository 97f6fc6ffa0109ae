"""Whether the default picture of each shipped model of two variables shows all its states and saddles."""

import tomllib
from collections.abc import Iterator

import numpy as np
from harness import Figure
from scipy import ndimage
from torch import Tensor

import torchscape as ts
from torchscape.readers.load import examples
from torchscape.report import figures

PLANAR = [
    name
    for name, file in examples().items()
    if file.suffix == ".toml" and len(tomllib.loads(file.read_text(encoding="utf-8"))["variables"]) == 2
    if name != "phases"  # a symmetry leaves it one
]


def hard_to_see(land: ts.Landscape) -> list[str]:
    """The states that no contour closes round alone, and the saddles above the last contour, as they are drawn."""
    drawn, model, points = figures.contours(land).data[0], land.model, land.skeleton.points
    z, ticks, steps = np.array(drawn.z).T, (np.array(drawn.x), np.array(drawn.y)), drawn.contours

    def pixel(x: Tensor) -> tuple[int, ...]:
        return tuple(np.abs(each - value).argmin() for each, value in zip(ticks, model.wrap(x).tolist(), strict=True))

    cycles = {cycle.id: cycle.x[0] for cycle in land.skeleton.cycles}
    homes = {state.id: pixel(cycles.get(state.id, state.x)) for state in land.states}
    # A contour may close on a wall at zero, or round an angle.
    open_edge = np.zeros(z.shape, bool)
    for axis in np.flatnonzero(model.period == 0):
        open_edge.swapaxes(0, axis)[[-1] if model.nonnegative and ticks[axis][0] == 0 else [0, -1]] = True
    regions = [ndimage.label(z < level, np.ones((3, 3)))[0] for level in np.arange(steps.start, steps.end, steps.size)]

    def is_enclosed(home: tuple[int, ...]) -> bool:
        around = (parts == parts[home] for parts in regions if parts[home])
        return any(not own[open_edge].any() and sum(own[other] for other in homes.values()) == 1 for own in around)

    high = [name for name, x in zip(points.ids, points.x, strict=True) if name[0] == "S" and z[pixel(x)] >= steps.end]
    return [name for name, home in homes.items() if not is_enclosed(home)] + high


def measure() -> Iterator[Figure]:
    missed = [f"{part} of {name}" for name in PLANAR for part in hard_to_see(ts.landscape(ts.load(name), device="cpu"))]
    title = f"states and saddles that the pictures of {len(PLANAR)} models do not show"
    yield Figure(title, len(missed), "", at_most=0, detail=", ".join(missed))
