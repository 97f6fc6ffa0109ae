"""The paths that a landscape already knows, from which those to any other point are continued.

phi at a point is the least, over attractors and gates, of their own potential plus the action from them. Starting at a
gate spares a path the infinite time that it takes to cross one.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchscape.action.first_paths import settling_time
from torchscape.action.mesh import interpolate
from torchscape.action.routes.polylines import arc_length
from torchscape.dynamics.skeleton import Cycle
from torchscape.kernels.field import Field
from torchscape.potential.data import LandscapeData

_PREFIXES, _PHASES = 12, 48
_FEWEST_TURNS, _MOST_TURNS = 0.3, 8
Paths = list[tuple[int, Tensor]]  # a position in `heights`, and polylines (S, K, N) along one curve from there


def heights(land: LandscapeData) -> dict[str, float]:
    """The potential of each attractor and gate where it is known, attractors first."""
    known = {state.id: state.potential for state in land.states if state.potential is not None}
    gates: dict[str, float] = {}
    for barrier in land.barriers:
        if barrier.saddle and barrier.source in known and math.isfinite(barrier.action):
            gates[barrier.saddle] = min(gates.get(barrier.saddle, math.inf), known[barrier.source] + barrier.action)
    return known | gates


def winding(cycle: Cycle, tolerance: float) -> tuple[float, float]:
    """For how many turns a path follows a cycle as it leaves, and the share by which more could lower its action."""
    relaxation = max(settling_time(cycle) / cycle.period, 1e-3)
    turns = min(_FEWEST_TURNS - relaxation * math.log(tolerance) / 2, _MOST_TURNS)
    return turns, math.exp(-2 * turns / relaxation)


def known_paths(land: LandscapeData, field: Field, visible: Tensor, nodes: int, tolerance: float) -> Paths:
    """With a copy a turn to either side in each visible angle."""
    shown = (field.period * visible.any(0)).diag()
    turns = itertools.product(*((0 * row, row, -row) for row in shown if row.any()))
    shifts = [sum(turn, torch.zeros_like(field.low)) for turn in turns]
    origins = {name: number for number, name in enumerate(heights(land))}
    curves = _curves(land, field, nodes, tolerance)
    return [(origins[name], x + shift) for name, x in curves if name in origins for shift in shifts]


def _curves(land: LandscapeData, field: Field, nodes: int, tolerance: float) -> Iterator[tuple[str, Tensor]]:
    skeleton, along = land.skeleton, torch.linspace(0, 1, nodes, dtype=torch.float64, device=field.device)
    assert skeleton
    for name, x in zip(skeleton.points.ids, skeleton.points.x.to(field.device), strict=True):
        yield name, x.expand(1, nodes, -1)
    for cycle in skeleton.unstable_cycles:
        yield cycle.id, _arcs(field, cycle, _FEWEST_TURNS, along)
    for cycle in skeleton.cycles:
        yield cycle.id, _arcs(field, cycle, winding(cycle, tolerance)[0], along)
    prefixes = torch.arange(1, _PREFIXES + 1, device=field.device)[:, None] / _PREFIXES * along
    uphill = [(barrier.source, barrier.path.x) for barrier in land.barriers if barrier.path and not barrier.via]
    for name, x in (*uphill, *((branch.saddle, branch.x) for branch in skeleton.branches)):
        if len(x) > 1:
            yield name, _at(field, x.to(field.device), prefixes)


def _arcs(field: Field, cycle: Cycle, turns: float, along: Tensor) -> Tensor:
    """Stretches of a cycle that end at phases all round it."""
    orbit, laps = cycle.closed.to(field.device), math.ceil(turns)
    unrolled = torch.cat([*(orbit[:-1] - lap * (orbit[-1] - orbit[0]) for lap in range(laps, 0, -1)), orbit])
    ends = laps + torch.arange(_PHASES, device=field.device)[:, None] / _PHASES
    arcs = _at(field, unrolled, (ends - turns * (1 - along)) / (laps + 1))
    return arcs + (field.model.wrap(arcs[:, -1]) - arcs[:, -1])[:, None]


def _at(field: Field, curve: Tensor, shares: Tensor) -> Tensor:
    """The points (S, K, N) at shares (S, K) of a curve's length."""
    distance = arc_length(field, curve)
    return interpolate(distance[None], curve[None], (distance[-1] * shares).view(1, -1))[0].unflatten(0, shares.shape)
