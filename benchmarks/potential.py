"""The potential at random points between the states."""

from collections.abc import Iterator

import torch
from harness import Figure, timed

import torchscape as ts


def _between(name: str, count: int) -> tuple[ts.Landscape, torch.Tensor]:
    land, random = ts.landscape(ts.load(name), device="cpu"), torch.Generator().manual_seed(0)
    states = torch.stack([state.x for state in land.states])
    if len(states) == 2:  # in the box that they span
        points = states[0].lerp(states[1], torch.rand((count, states.shape[1]), generator=random).double())
    else:  # on the lines between them
        first, second = states[torch.rand((count, len(states)), generator=random).argsort(1)[:, :2].T]
        points = first.lerp(second, torch.rand((count, 1), generator=random).double())
    return land, points


def _timed(land: ts.Landscape, points: torch.Tensor) -> tuple[float, float]:
    """The share of points that converge, and the seconds for each."""
    seconds, found = timed(lambda: land.potential_field(points, time_limit=len(points)), 1)
    return float(found.converged.double().mean()), seconds / len(points)


def measure() -> Iterator[Figure]:
    share, each = _timed(*_between("lopsided_switch", 200))
    yield Figure("lopsided_switch: converged", 100 * share, "%", at_least=95, detail=f"{each:.2g} s a point")
    land, points = _between("emt16", 24)
    share, each = _timed(land, points)
    yield Figure("emt16: time for a point", each, "s", at_most=0.1, detail=f"{share:.0%} converged")
    found = land.potential_field(points)
    each = [ts.least_action(land.model, state.x, points).action + state.potential for state in land.states]
    beaten = found.value - found.error > (1 + land.solver.tolerance) * torch.stack(each).amin(0)
    yield Figure("emt16: points that a full search from each attractor beats", int(beaten.sum()), "", at_most=0)
