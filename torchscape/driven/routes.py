"""The least action of ending in each basin, over a fixed duration.

The unknown is the push. Any push is scaled, by bisection, until it just reaches the basin, so every iterate is an upper
bound and no gate need be known. The adjoint along that marginal path gives the gradient, and L-BFGS follows it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.driven.drive import halved, middles
from torchscape.driven.experiment import Experiment, fastest
from torchscape.driven.flow import Flow
from torchscape.kernels.select import field_for
from torchscape.sampling.options import points_of

TOLERANCE = 1e-3  # relative, of an action
_WIDTH = 2e-6  # to which a scale is bisected
_NEAR = (0.5, 0.85, 0.97, 0.996, 0.9996, 1.0004, 1.004, 1.03, 1.2, 2.0)  # the first scales tried in a descent
_WIDE = tuple(np.geomspace(0.02, 30, 24))  # and for a first guess
_MOMENTS, _MEMORY, _ITERATIONS, _HALVINGS = 12, 8, 80, 3
_MOST_NUMBERS = 2**22  # in the paths of one call
_NOT_YET = torch.empty(0, device=CPU)


@dataclass(frozen=True)
class Route:
    """A push that just reaches a basin. Its K steps go on beyond the end of the drive, with no push there."""

    fate: int
    start: Tensor
    push: Tensor  # (K, N)
    mesh: np.ndarray
    action: float = math.inf
    error: float = math.inf
    x: Tensor = _NOT_YET  # (K + 1, N)
    cost: Tensor = _NOT_YET  # (K,)
    gradient: Tensor = _NOT_YET  # (K, N) of the action by the push
    excess: Tensor = _NOT_YET  # (K, N) the push less the costate
    normal: Tensor = _NOT_YET  # (K, N) towards the basin
    slopes: Tensor = _NOT_YET  # (K, C) of the action by the signals

    @property
    def peak(self) -> float:
        """The most action that it spends in a unit of time."""
        lengths = np.diff(self.mesh)
        return float((self.cost.numpy() / lengths.clip(1e-6 * lengths.mean())).max())


@dataclass(frozen=True)
class Routes:
    still: list[Route]  # without noise, one for each fate that some start reaches so
    found: dict[int, list[Route]]  # for the other fates: distinct local minima, the best first
    rate: float  # the fastest along all these

    def best(self, fate: int) -> Route | None:
        return next((route for route in (*self.still, *self.found.get(fate, ())) if route.fate == fate), None)


def least_actions(experiment: Experiment) -> Routes:
    drive, rate, start = experiment.drive, experiment.rate, experiment.start
    flow = _flow(experiment, rate)
    still: dict[int, Route] = {}
    for part in start.split(max(1, _MOST_NUMBERS // (len(flow.mesh) * drive.model.size))):
        push = part.new_zeros((len(part), len(flow.mesh) - 1, drive.model.size))
        x, cost = flow.run(part, push)
        for fate, row in zip(*np.unique(experiment.basins(x[:, -1]).numpy(), return_index=True), strict=True):
            still[int(fate)] = Route(int(fate), part[row], push[0], flow.mesh, 0, 0, x[row].clone(), cost[row])
    fates = [fate for fate in range(len(experiment.basins.land.states)) if fate not in still]
    if len(flow.mesh) * drive.model.size > _MOST_NUMBERS / 8:
        return Routes(list(still.values()), {}, rate)
    routes = _descend(experiment, flow, [each for fate in fates for each in _guesses(experiment, flow, fate)])
    found = {fate: [route for route in routes if route.fate == fate] for fate in fates}
    rate = max([rate, *(fastest(drive, route.mesh, route.x) for each in found.values() for route in each[:1])])
    rivals = [route for each in found.values() for route in each[:2] if route.action <= 1.02 * each[0].action]
    for route in sorted(_refined(experiment, flow, rivals), key=lambda route: -route.action):
        found[route.fate] = [route, *found[route.fate]]
    return Routes(list(still.values()), found, rate)


def _flow(experiment: Experiment, rate: float) -> Flow:
    """After the end it runs on for as long as a path takes to fall from the slowest gate."""
    drive, skeleton = experiment.drive, experiment.basins.land.skeleton
    assert skeleton
    step = min(1.0, max(0.25, rate * drive.end / 2000))
    mesh, points = drive.mesh(rate, step), skeleton.points
    growths = points.eigenvalues[points.index == 1, 0].real.tolist()
    growths += [math.log(cycle.multipliers[0].abs()) / cycle.period for cycle in skeleton.unstable_cycles]
    count = min(4 * len(mesh) + 1000, math.ceil(12 * rate / step / max(min(growths, default=rate), 1e-9 * rate)))
    return Flow(drive, np.append(mesh, drive.end + step / rate * np.arange(1, count + 1)))


def _guesses(experiment: Experiment, flow: Flow, fate: int) -> list[Route]:
    """For each of several moments, the cheapest of some pushes about it. Barriers into the basin give more."""
    drive, basins, land = experiment.drive, experiment.basins, experiment.basins.land
    goals, t = basins.padded(points_of(land, land.states[fate])), middles(flow.mesh)
    start = experiment.start[torch.cdist(experiment.start / basins.scale, goals / basins.scale).amin(1).argmin()]
    path = flow.run(start[None], start.new_zeros((1, len(t), len(start))))[0][0]
    random, during, last = torch.Generator(CPU).manual_seed(experiment.seed), t < drive.end, int((t < drive.end).sum())

    def bumps(moment: float) -> Iterator[Tensor]:
        here = path[min(last, int(np.searchsorted(flow.mesh, moment)))]
        for origin, width in itertools.product((here, path[last]), (1, 6)):
            moves = drive.model.wrap(goals, origin) - origin
            move = moves[(moves / basins.scale).norm(dim=1).argmin()]
            # Off any line of symmetry, on which the descent would stay.
            aside = torch.randn(len(move), generator=random, dtype=move.dtype, device=CPU)
            move = move + 0.15 * (move / basins.scale).norm() * basins.scale * aside / aside.norm()
            noise = field_for(drive.at(moment), CPU).dense_diffusion((here + move / 2)[None])[0].nan_to_num(0, 0, 0)
            shape = np.exp(-(((t - moment) * experiment.slow_rate / width) ** 2)) * during
            direction = torch.linalg.pinv(2 * noise, rtol=1e-8, hermitian=True) @ move
            yield torch.from_numpy(shape / (shape @ np.diff(flow.mesh)))[:, None] * direction

    moments = drive.moments(_MOMENTS if path.numel() < 10**5 else _MOMENTS // 3)
    groups = [list(bumps(moment)) for moment in moments]
    for barrier in sorted(land.barriers, key=lambda barrier: barrier.action):
        if barrier.target == land.states[fate].id and barrier.path and len(groups) < len(moments) + 4:
            times, momentum = barrier.path.t.numpy(), basins.padded(barrier.path.momentum, 0 * start).numpy()
            times = times - np.interp(barrier.action / 2, barrier.path.action.numpy(), times)
            shifted = [
                [np.interp(t - at, times, p, 0, 0) * during for p in momentum.T] for at in drive.moments(7)[1:-1]
            ]
            groups.append([torch.from_numpy(np.stack(each, 1)) for each in shifted])
    tried = [Route(fate, start, push, flow.mesh) for group in groups for push in group]
    found = iter(_marginal(experiment, flow, tried, _WIDE, 0.1))
    best = [min(itertools.islice(found, len(group)), key=lambda route: route.action) for group in groups]
    return [route for route in best if route.action < math.inf]


def _marginal(
    experiment: Experiment, flow: Flow, routes: Sequence[Route], ladder: Sequence[float], width: float
) -> list[Route]:
    """Each with its push scaled to just reach its basin, or with an infinite action. A fine `width` adds gradients."""
    most = max(1, _MOST_NUMBERS // (routes[0].push.numel() * len(ladder))) if routes else 1
    if len(routes) > most:
        return [
            r
            for k in range(0, len(routes), most)
            for r in _marginal(experiment, flow, routes[k : k + most], ladder, width)
        ]
    if not routes or deadline.expired():
        return [replace(route, action=math.inf) for route in routes]
    start, push = (torch.stack([getattr(route, part) for route in routes]) for part in ("start", "push"))
    fates, rows = torch.tensor([route.fate for route in routes], device=CPU), torch.arange(len(routes), device=CPU)
    scales = push.new_tensor([0, *ladder]).expand(len(rows), -1)
    # A call of code costs much the same for any number of paths.
    rungs = min(16, max(4, 2**17 // push.numel())) if flow.compiled else 64
    while True:
        count = scales.shape[1]
        x, cost = flow.run(start.repeat_interleave(count, 0), (scales[..., None, None] * push[:, None]).flatten(0, 1))
        inside = experiment.basins(x[:, -1]).view(-1, count) == fates[:, None]
        first = inside.int().argmax(1).clamp_min(1)
        low, high, reached = scales[rows, first - 1], scales[rows, first], inside.any(1)
        if ((high - low <= width * high.clamp_min(1e-3)) | ~reached).all():
            break
        scales = torch.lerp(low[:, None], high[:, None], torch.linspace(0, 1, rungs + 1, dtype=low.dtype, device=CPU))
    chosen, push = rows * count + first, high[:, None, None] * push
    actions = cost[chosen].sum(1).nan_to_num(math.inf).masked_fill(~reached, math.inf).tolist()
    more = _gradients(experiment, flow, push, x[chosen], x[chosen - 1]) if width <= _WIDTH else ()
    parts = zip(routes, push, actions, x[chosen], cost[chosen], *more, strict=True)
    return [Route(route.fate, route.start, p, flow.mesh, action, math.inf, *rest) for route, p, action, *rest in parts]


def _gradients(experiment: Experiment, flow: Flow, push: Tensor, x: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    """Paths on the two sides of the boundary part along its unstable direction. Backwards, that becomes its normal."""
    count, scale = len(x), experiment.basins.scale
    gaps = ((x - other) / scale).nan_to_num(1e3, 1e3, -1e3)
    widest, when = (sizes := gaps.norm(dim=2)).max(1)
    nodes, rows = torch.arange(x.shape[1], device=CPU), torch.arange(count, device=CPU)
    parting = (nodes * ((sizes <= widest.clamp_max(0.3)[:, None] / 30) & (nodes < when[:, None]))).amax(1) + 1
    seed = x.new_zeros((2 * count, *x.shape[1:]))
    seed[rows, parting] = gaps[rows, parting] / scale
    weight = (torch.arange(2 * count, device=CPU) >= count).double()
    slopes = flow.pull_back(x.repeat(2, 1, 1), push.repeat(2, 1, 1), seed, weight)
    along = (slopes.push * push.repeat(2, 1, 1)).sum((1, 2))
    multiplier = (along[count:] / along[:count]).nan_to_num(0, 0, 0)[:, None, None]
    by_push, costate, by_signals = (each[count:] - multiplier * each[:count] for each in slopes)
    during = torch.from_numpy(middles(flow.mesh) < flow.drive.end)[:, None]
    return by_push * during, (push + costate) * during, slopes.costate[:count], by_signals


class _Descent:
    """L-BFGS for one route, in the metric of the action: `excess` is the gradient with that taken out."""

    def __init__(self, route: Route) -> None:
        self.route, self.step, self.actions = route, 1.0, [route.action]
        self._pairs: list[tuple[Tensor, Tensor, Tensor]] = []

    @property
    def left(self) -> float:
        """About how much the action can still fall."""
        return abs(_dot(self.route.gradient, self.route.excess)) / 2

    @property
    def done(self) -> bool:
        action, recent = self.route.action, self.actions[-7:]
        stalled = self.step < 3e-3 or len(recent) == 7 and recent[0] - action < 2e-5 * action
        return stalled or self.left < 1e-6 * action or action < 1e-12 * self.actions[0]

    def proposal(self) -> Route:
        gradient, move, shares = self.route.gradient, self.route.excess, []
        for s, y, z in reversed(self._pairs):
            shares.append(_dot(s, gradient) / _dot(s, y))
            gradient, move = gradient - shares[-1] * y, move - shares[-1] * z
        move = move * (_dot(*self._pairs[-1][:2]) / _dot(*self._pairs[-1][1:]) if self._pairs else 0.7)
        for (s, y, _), share in zip(self._pairs, reversed(shares), strict=True):
            move = move + (share - _dot(y, move) / _dot(s, y)) * s
        promise = abs(_dot(self.route.gradient, move))
        length = self.step * min(1, 2 * self.route.action / (promise or 1))
        return replace(self.route, push=self.route.push - length * move)

    def consider(self, new: Route) -> None:
        old = self.route
        if new.action < old.action:
            s, y, z = new.push - old.push, new.gradient - old.gradient, new.excess - old.excess
            curved = _dot(s, y) > 0 and _dot(y, z) > 0
            self._pairs = [*self._pairs[1 - _MEMORY :], (s, y, z)] if curved else self._pairs
            self.route, self.step = new, min(1.0, 3 * self.step) if curved else min(8.0, 2 * self.step)
        else:
            self.step /= 4
            self._pairs = self._pairs if self.step > 0.05 else []
        self.actions.append(self.route.action)


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())


def _descend(experiment: Experiment, flow: Flow, guesses: list[Route]) -> list[Route]:
    """Local minima, the cheapest first. Their `error` is what the descent has left."""
    first = _marginal(experiment, flow, guesses, _NEAR, _WIDTH)
    descents = [_Descent(route) for route in first if route.action < math.inf]
    for iteration in range(_ITERATIONS):
        if not (active := [each for each in descents if not each.done]) or deadline.expired():
            break
        trials = _marginal(experiment, flow, [each.proposal() for each in active], _NEAR, _WIDTH)
        for each, trial in zip(active, trials, strict=True):
            each.consider(trial)
        descents.sort(key=lambda each: each.route.action)
        descents = _contenders(descents, max(4, 20 - iteration))
    return [replace(each.route, error=each.left) for each in descents]


def _contenders(descents: list[_Descent], most: int) -> list[_Descent]:
    """Without those that have met a better one, or are too far behind to catch up."""
    kept: list[_Descent] = []
    for each in descents:
        push, better = each.route.push, [other.route for other in kept if other.route.fate == each.route.fate]
        hopeless = better and len(each.actions) > 6 and each.route.action - 10 * each.left > 1.5 * better[0].action
        met = any(_dot(push, other.push) > 0.98 * float(push.norm() * other.push.norm()) for other in better)
        kept += [each] * (len(better) < most and not (met or hopeless))
    return kept


def _refined(experiment: Experiment, flow: Flow, routes: list[Route]) -> Iterator[Route]:
    """Each on finer meshes, with its action extrapolated to a step of zero."""
    estimates = [route.action for route in routes]
    for halving in range(_HALVINGS):
        flow, rest = Flow(flow.drive, halved(flow.mesh)), []
        guesses = [replace(route, push=route.push.repeat_interleave(2, 0)) for route in routes]
        for old, estimate, guess in zip(routes, estimates, guesses, strict=True):
            new = next(iter(_descend(experiment, flow, [guess])), None)
            if new is None or deadline.expired():
                yield replace(old, error=math.inf)
                continue
            action = max(0, new.action + (new.action - old.action) / 3)
            error = new.error + abs(action - (estimate if halving else new.action))
            if error <= TOLERANCE * action or halving == _HALVINGS - 1:
                yield replace(new, action=action, error=error)
            else:
                rest.append((new, action))
        routes, estimates = [route for route, _ in rest], [action for _, action in rest]
