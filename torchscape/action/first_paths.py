"""First paths for the exact solver: from curves, from bent lines, and with laps of a cycle at either end."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.estimate import settling_time
from torchscape.action.mesh import CHECKING_POINTS, DEGREE, Mesh, interpolate, node_positions
from torchscape.action.pairs import Pairs
from torchscape.action.results import Path
from torchscape.action.routes.polylines import arc_length, each_resampled, resampled
from torchscape.action.system import System
from torchscape.action.trials import Trials
from torchscape.dynamics.skeleton import Cycle
from torchscape.kernels.field import Field

FIRST_ELEMENTS = 8
_BEND = 0.2
_MOST_TURNS = 60  # for both ends together, so that the first mesh fits every optimiser


def eased(elements: int, device: torch.device) -> Tensor:
    """Progress from 0 to 1 at the nodes, slow at both ends as a path between fixed points is."""
    s = node_positions(torch.linspace(0, 1, elements + 1, dtype=torch.float64, device=device)[None])[0]
    return s * s * (3 - 2 * s)


def bent_lines(field: Field, start: Tensor, end: Tensor, number: int, seed: int) -> Tensor:
    """A curve (B, K, N) for each pair of points. Numbers go in mirrored pairs, so that none is on an axis of symmetry.

    The first pair bows sideways. Later pairs also change the order in which the variables move.
    """
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn((number // 2 + 1, 2, field.size), generator=generator, dtype=start.dtype, device="cpu")
    (sideways, lead), sign = draws[-1].to(start.device), -1 if number % 2 else 1
    s, chord = eased(FIRST_ELEMENTS, start.device)[:, None], (end - start) / field.scale
    along = torch.nn.functional.normalize(chord)
    sideways = torch.nn.functional.normalize(sideways - (along @ sideways)[:, None] * along, eps=1e-6)
    sideways = sideways * (chord.norm(dim=1, keepdim=True) * _BEND) * field.scale
    odds = (sign * 2 * lead).exp() if number >= 2 else torch.ones_like(lead)
    line = torch.lerp(start[:, None], end[:, None], s * odds / (1 - s + s * odds))
    bow = (sign if number < 2 else sign / 2) * 4 * s * (1 - s) * sideways[:, None]
    # Rate laws often have poles just outside the box, so a bow goes at most half way to its edge.
    room = torch.where(bow < 0, line - field.low[..., None, :], field.high[..., None, :] - line).abs() / 2
    return line + bow * room / (room + bow.abs()).clamp_min(1e-300)


def first_trials(
    system: System, pairs: Pairs, curves: Tensor | list[Tensor], elements: int = FIRST_ELEMENTS, hits: Tensor | int = 1
) -> list[Trials]:
    """Paths that follow one curve (K, N) for each pair."""
    if not len(pairs):
        return []
    field, goal, shares = system.field[pairs.goal], pairs.goal, eased(elements, pairs.goal.device)
    core = resampled(field, curves, shares) if isinstance(curves, Tensor) else each_resampled(field, curves, shares)
    trials = Trials.of(system, pairs, core, hits)
    cyclic = [row for row, ends in enumerate(zip(pairs.source, pairs.gate, strict=True)) if any(ends)]
    found = [trials[~torch.isin(torch.arange(len(goal), device=goal.device), goal.new_tensor(cyclic))]]
    for row in cyclic:
        x = _with_laps(field.alone(row), curves[row], elements, pairs.source[row], pairs.gate[row])
        found.append(replace(trials[goal.new_tensor([row])], x=x[None]))
    return found


def can_resume(path: Path) -> bool:
    """Whether it is the path of one mesh, and not a polyline or made by the paper's scheme."""
    return bool((path.weight > 0).sum() == len(path.t) - 2) and (len(path.t) - 2) % (2 * CHECKING_POINTS) == 0


def resumed(system: System, pairs: Pairs, paths: Sequence[Path | None]) -> list[Trials]:
    """Solved paths of a nearby problem, each on half of its elements."""
    trials = []
    for row, path in enumerate(paths):
        if path and can_resume(path):
            time = path.weight[1:-1].view(-1, 2 * CHECKING_POINTS).sum(1).cumsum(0)
            x = interpolate(path.t[None], path.x[None], node_positions(torch.nn.functional.pad(time, (1, 0))[None]))
            x[0, 0], x[0, -1] = path.x[0], path.x[-1]
            trials.append(Trials.of(system, pairs[pairs.goal.new_tensor([row])], x, 0))
    return trials


def _with_laps(field: Field, curve: Tensor, least: int, source: Cycle | None, gate: Cycle | None) -> Tensor:
    """Following a cycle costs nothing, so a path with fixed ends may leave or join it at any phase.

    A path cannot change its number of turns, so it gets enough of them for the departure to start from nothing.
    """
    most = _MOST_TURNS // (bool(source) + bool(gate))
    turns = [min(math.ceil(0.5 + 6 * settling_time(c) / c.period), most) if c else 0 for c in (source, gate)]
    elements = max(least, 2 ** math.ceil(math.log2(FIRST_ELEMENTS + 4 * sum(turns))))
    spare = max(4 * sum(turns), elements * sum(turns) // (sum(turns) + least // 4))
    core = resampled(field, curve[None], eased(elements - spare, curve.device))[0]
    before = spare * turns[0] // sum(turns)
    parts = [laps(field, source, core[0], -turns[0], before).x[0].flip(0)[:-1]] if source else []
    parts += [core, laps(field, gate, core[-1], turns[1], spare - before).x[0, 1:]] if gate else [core]
    return torch.cat(parts)


def laps(field: Field, cycle: Cycle, point: Tensor, turns: int, elements: int) -> Mesh:
    """Whole turns from a point of a cycle; backwards in time where `turns` is negative."""
    loop = cycle.closed
    away = (point - field.model.wrap(cycle.x, point)) / field.scale
    first = int(away.norm(dim=1).argmin())
    # Edges are spaced by a mixture of time and distance, which suits relaxation oscillations too.
    phase, distance = torch.linspace(0, 1, len(loop), dtype=loop.dtype, device=loop.device), arc_length(field, loop)
    progress = (phase + distance / distance[-1]) / 2
    edges = progress[first] + torch.linspace(0, turns, elements + 1, dtype=loop.dtype, device=loop.device)
    time = node_positions(edges.floor() + interpolate(progress[None], phase[None, :, None], edges[None] % 1)[..., 0])
    time[0, -1] = phase[first] + turns  # a stored point, which is exactly on the cycle
    nodes = interpolate(phase[None], loop[None], time % 1)[0] + time[0, :, None].floor() * (loop[-1] - loop[0])
    nodes = nodes + (field.model.wrap(loop[first], point) - loop[first])
    return Mesh(nodes[None], time[:, ::DEGREE].diff().abs() * cycle.period)
