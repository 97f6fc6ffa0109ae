"""First paths. No single kind finds the lowest action on every model."""

import math

import torch
from torch import Tensor

from torchscape.action.mesh import interpolate, node_positions
from torchscape.dynamics.skeleton import Cycle
from torchscape.kernels.field import Field

FIRST_ELEMENTS = 8
_BEND = 0.2
_MOST_TURNS = 48


def eased(elements: int, device: torch.device) -> Tensor:
    """Progress from 0 to 1 at the nodes, slow at both ends as a path between fixed points is."""
    s = node_positions(torch.linspace(0, 1, elements + 1, dtype=torch.float64, device=device)[None])[0]
    return s * s * (3 - 2 * s)


def arc_length(field: Field, x: Tensor) -> Tensor:
    """The distance so far along curves (..., K, N), with each variable measured by its range."""
    steps = torch.linalg.vector_norm(x.diff(dim=-2) / field.scale, dim=-1)
    return torch.nn.functional.pad(steps.cumsum(-1), (1, 0))


def bent_lines(field: Field, start: Tensor, end: Tensor, count: int, seed: int) -> Tensor:
    """(count, B, nodes, N) paths, in mirrored pairs so that none starts on an axis of symmetry.

    The first pair bows sideways. Later pairs also change the order in which the variables move. All rows get the
    same random numbers, so a path does not depend on the others in its batch.
    """
    generator = torch.Generator().manual_seed(seed)
    s = eased(FIRST_ELEMENTS, start.device)[:, None]
    chord = (end - start) / field.scale
    length = chord.norm(dim=1, keepdim=True)
    along = chord / length.clamp_min(1e-300)
    lines = []
    for number in range(count if field.size > 1 else 1):
        if number % 2 == 0:
            draws = torch.randn((2, field.size), generator=generator, dtype=start.dtype, device="cpu")
            sideways, lead = draws.to(start.device)
            sideways = sideways - (along @ sideways)[:, None] * along
            sideways = sideways / sideways.norm(dim=1, keepdim=True).clamp_min(1e-6) * (length * _BEND) * field.scale
        sign = -1 if number % 2 else 1
        odds = (sign * 2 * lead).exp() if number >= 2 else torch.ones_like(lead)
        line = torch.lerp(start[:, None], end[:, None], s * odds / (1 - s + s * odds))
        bow = (sign if number < 2 else sign / 2) * 4 * s * (1 - s) * sideways[:, None]
        # Rate laws often have poles just outside the box, so a bow goes at most half way to its edge.
        room = torch.where(bow < 0, line - field.low, field.high - line).abs() / 2
        lines.append(line + bow * room / (room + bow.abs()).clamp_min(1e-300))
    return torch.stack(lines)


def along_curve(field: Field, curve: Tensor, elements: int) -> Tensor:
    """The nodes of a path that follows a curve (K, N)."""
    distance = arc_length(field, curve)
    nodes = interpolate(distance[None], curve[None], distance[-1] * eased(elements, curve.device)[None])[0]
    nodes[0], nodes[-1] = curve[0], curve[-1]
    return nodes


def attraction_time(cycle: Cycle) -> float:
    """The time in which a small departure from a cycle shrinks by a factor of e."""
    moduli = cycle.multipliers.abs().tolist()
    moduli.remove(min(moduli, key=lambda modulus: abs(modulus - 1)))
    return -cycle.period / math.log(min(max(*moduli, 1e-8), 1 - 1e-8))


def off_cycle(field: Field, cycle: Cycle, end: Tensor, count: int) -> Tensor:
    """(count, B, nodes, N) paths that follow a cycle for a while and then peel off toward the ends.

    Following the cycle costs nothing, so a path may leave at any phase although its first node is fixed. It
    cannot change its number of turns, so it gets enough of them for the departure to start from nothing.
    """
    samples = len(cycle.x)
    turns = min(math.ceil(1 + 7 * attraction_time(cycle) / cycle.period), _MOST_TURNS)
    elements = max(16, 2 ** math.ceil(math.log2(6 * turns)))
    # Edges are spaced by a mixture of time and distance, which suits relaxation oscillations too.
    loop = torch.cat([cycle.x, cycle.x[:1]])
    phase = torch.linspace(0, 1, samples + 1, dtype=end.dtype, device=end.device)
    distance = arc_length(field, loop)
    progress = (phase + distance / distance[-1]) / 2
    nearest = torch.cdist(end / field.scale, cycle.x / field.scale).argmin(1)
    lags = torch.arange(count, device=end.device)[:, None] * samples // count
    last = (nearest + lags) % samples
    edges = progress[last].flatten()[:, None] + torch.linspace(-turns, 0, elements + 1, device=end.device).double()
    within = interpolate(progress[None], phase[None, :, None], (edges % 1).view(1, -1)).view_as(edges)
    time = node_positions(edges.floor() + within)
    nodes = interpolate(phase[None], loop[None], (time % 1).view(1, -1)).view(*time.shape, -1)
    nodes[:, 0] = cycle.x[last.flatten()]  # a stored point, which is exactly on the cycle
    peel = ((time - time[:, -1:]) * 8).exp() * (time > time[:, :1])
    targets = end.repeat(count, 1)
    nodes = nodes + peel[..., None] * (targets - nodes[:, -1])[:, None]
    nodes[:, -1] = targets
    return nodes.unflatten(0, (count, -1))
