"""The chance of each fate at one noise strength: by plain walkers where they suffice, and by splitting where not."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress, quiet
from torchscape.driven.drive import halved
from torchscape.driven.experiment import Experiment
from torchscape.driven.routes import Route, Routes
from torchscape.driven.splitting import Splitting, interval_for
from torchscape.driven.walkers import OutOfTime, Walkers, Watcher
from torchscape.kernels.select import field_for

WALKERS, SPLITTING, UNSAMPLED = "walkers", "splitting", "not sampled"
MOMENTS, TRAJECTORIES = 61, 16
_PILOT, _FEWEST_HITS = 4096, 8
_RAREST = 70  # the action over eps beyond which a fate is not sampled
_SECONDS = 60  # nominal, for the plain walkers and for the rare fates, where there is no time limit
_RESAMPLING = 8e-8  # nominal seconds for one walker
_FEWEST_REPLICAS = 32
_ACCURATE, _STABLE, _BIAS = 0.15, 0.6, 0.2


@dataclass
class Chances:
    probability: np.ndarray  # (A + 1,); the last is that of no known basin
    error: np.ndarray
    methods: list[str]
    shares: np.ndarray  # (MOMENTS, A)
    trajectories: np.ndarray  # (TRAJECTORIES, MOMENTS, N)
    problems: list[str] = field(default_factory=list)


def batch_for(walkers: Walkers) -> int:
    """Enough walkers to hide the cost of a launch, and few enough to stay in the cache."""
    size = walkers.drive.model.size
    return 2**20 if walkers.device.type == "cuda" else min(2**16, max(2**13, 2**19 // size))


def followed_for(error: float) -> int:
    """How many walkers give the shares along the way."""
    return min(_PILOT, max(1024, math.ceil(error**-2)))


def drawn(experiment: Experiment, count: int, stream: int) -> Tensor:
    """(N, count) starts, at random from the cloud."""
    rows = np.random.default_rng([experiment.seed, stream]).integers(len(experiment.start), size=count)
    return experiment.start[torch.from_numpy(rows)].T


def counted(labels: Tensor, fates: int) -> np.ndarray:
    return np.bincount(labels.numpy() % (fates + 1), minlength=fates + 1)


def settled_mesh(
    experiment: Experiment,
    walkers: Walkers,
    x: Tensor,
    eps: float,
    mesh: np.ndarray,
    error: float,
    watch: Watcher | None = None,
) -> tuple[np.ndarray, Tensor, list[str]]:
    """Halve the mesh until that moves few fates on the same Brownian paths. Also the fates of x, and problems."""
    basins, count = experiment.basins, len(experiment.basins.land.states)
    for _ in range(4):
        coarse = None if walkers.integrator.exact else basins(walkers.run(x, eps, mesh, 0, doubled=True).T)
        mesh = halved(mesh)
        fine = basins(walkers.run(x, eps, mesh, 0, watch).T)
        if coarse is None:
            return mesh, fine, []
        lost, gained = (counted(labels[fine != coarse], count) for labels in (coarse, fine))
        bias = (np.abs(lost - gained) - 2 * np.sqrt(lost + gained)) / (2**walkers.integrator.order - 1)
        hits = counted(fine, count)
        if (bias <= np.minimum(error * hits / 4, np.sqrt(hits * (1 - hits / len(fine))) / 2) + 0.5).all():
            return mesh, fine, []
    return mesh, fine, [f"At eps = {eps:g} the fates still change when the step is halved, so the chances are biased."]


def measure_chances(
    experiment: Experiment,
    walkers: Walkers,
    routes: Routes,
    eps: float,
    error: float,
    progress: Progress = quiet,
    least: int = 0,
) -> Chances:
    """With at `least` so many plain walkers."""
    drive, basins, states = experiment.drive, experiment.basins, experiment.basins.land.states
    count, times, best = len(states), np.linspace(0, drive.end, MOMENTS), [routes.best(a) for a in range(len(states))]
    # A common fate comes out more exactly than was asked, and the step has to keep up with that.
    usual = [route for route in best if route and route.action < 7 * eps]
    aims = [min(error, math.sqrt(math.exp(route.action / eps) / max(_PILOT, least))) for route in usual]
    steps = [
        step_for(experiment, walkers, routes.rate, eps, route, aim) for route, aim in zip(usual, aims, strict=True)
    ]
    mesh = drive.mesh(
        routes.rate, 2 * walkers.steps * min(steps, default=step_for(experiment, walkers, routes.rate, eps)), times
    )
    seen: dict[float, Tensor] = {}
    followed, moments = followed_for(error), set(times.tolist())

    def record(time: float, x: Tensor) -> None:
        if time in moments:
            seen[time] = x[:, :followed].T.to(CPU, copy=True)

    progress(f"Walking at eps = {eps:g}")
    mesh, labels, problems = settled_mesh(experiment, walkers, drawn(experiment, _PILOT, 0), eps, mesh, error, record)
    snapshots = torch.stack(list(seen.values()))
    shares = [counted(each, count)[:-1] / followed for each in basins(snapshots.flatten(0, 1)).view(MOMENTS, -1)]
    hits = counted(labels, count)
    rare = [a for a in range(count) if hits[a] < _FEWEST_HITS and routes.found.get(a)]
    common = [a for a in range(count) if a not in rare and (hits[a] or best[a])]
    affordable = _budget() / walkers.seconds(eps, mesh, snapshots[:, 0].double().nan_to_num(0, 0, 0))
    with deadline.within(deadline.remaining() / (1 + bool(rare))):
        for stream in itertools.count(1):
            odds = hits.sum() / max(1, hits[common].min(initial=hits.sum())) - 1
            if (wanted := min(affordable, max(least, 1.1 * odds / error**2)) - hits.sum()) < 1:
                break
            x = drawn(experiment, min(batch_for(walkers), max(1024, math.ceil(wanted))), stream)
            try:
                hits += counted(basins(walkers.run(x, eps, mesh, stream).T), count)
            except OutOfTime:
                break
    total, methods = hits.sum(), [WALKERS] * count
    chance, main = hits / total, int(hits.argmax())
    errors = np.sqrt(hits.clip(1) * (total - hits).clip(1) / total) / total
    for position, a in enumerate(rare):
        progress(f"Splitting towards {states[a].label} at eps = {eps:g}")
        with deadline.within(deadline.remaining() / (len(rare) - position)):
            found = _split(experiment, walkers, routes, a, eps, error, _budget() / len(rare))
        if found:
            (chance[a], errors[a]), methods[a] = found, SPLITTING
        elif not hits[a]:
            errors[a], methods[a] = min(errors[a], math.exp(-routes.found[a][0].action / eps)), UNSAMPLED
    # The commonest outcome has what the others leave.
    own = [a for a in range(count) if methods[a] != WALKERS]
    others = total - hits[main] - hits[own].sum()
    errors[main] = math.sqrt(others * (1 - others / total) / total**2 + (errors[own] ** 2).sum()) or errors[main]
    chance[main] += 1 - chance.sum()
    for a, state in enumerate(states):
        beyond = methods[a] == UNSAMPLED and routes.found[a][0].action > _RAREST * eps
        if not chance[a] and not beyond:
            problems.append(f"At eps = {eps:g} no walker ended in {state.label}. Its chance is below {3 / total:.1g}.")
        elif errors[a] > 1.25 * error * chance[a] and not beyond:
            problems.append(
                f"At eps = {eps:g} the chance of {state.label} is known only to {errors[a] / chance[a]:.0%}. "
                "A longer --time-limit gives it more walkers."
            )
    trajectories = snapshots[:, :TRAJECTORIES].transpose(0, 1).double().numpy()
    return Chances(chance, errors, methods, np.array(shares), trajectories, problems)


def _budget() -> float:
    return _SECONDS if math.isinf(deadline.remaining()) else math.inf


def step_for(
    experiment: Experiment, walkers: Walkers, rate: float, eps: float, route: Route | None = None, error: float = 1
) -> float:
    """The step, times the fastest rate, that keeps the bias of a chance below about `_BIAS` of its error.

    The logarithm of a chance is near the action over eps. The scheme changes the action by up to a quarter of the
    square of that step, and by half the relative change of D within a step, since it takes D at the start. Motions
    that are far faster than those of the route need only be stable.
    """
    action = route.action if route else 0
    slow = max(experiment.slow_rate * rate / experiment.rate, 30 * route.peak / action if route and action else 0)
    step = min(_ACCURATE, math.sqrt(4 * _BIAS * error / max(1, action / eps)))
    step = min(_STABLE, step * max(1, rate / slow))
    if route and walkers.integrator.order == 1 and not walkers.integrator.exact:
        model = walkers.drive.at(route.mesh[int(route.cost.argmax())])
        noise, p = field_for(model, CPU).diffusion(route.x.contiguous()).diff(dim=0), route.push
        change = (p * noise * p).nansum() if model.diagonal_noise else (p[:, None] @ noise @ p[..., None]).nansum()
        step = min(step, _BIAS * error * eps * rate / (abs(float(change)) + 1e-300))
    return step


def _split(
    experiment: Experiment, walkers: Walkers, routes: Routes, fate: int, eps: float, error: float, seconds: float
) -> tuple[float, float] | None:
    """A chance and its standard error, from the spread of replicas. None if no walker got there."""
    drive, best = experiment.drive, routes.found[fate][0]
    rarity, interval = best.action / eps, interval_for(best, eps)
    if rarity > _RAREST:
        return None
    guides = [route for route in routes.found[fate] if route.action < 1.02 * best.action + 4 * eps]
    step = min(
        walkers.steps * step_for(experiment, walkers, routes.rate, eps, best, error), 1.2 * interval * routes.rate
    )
    mesh, size = drive.mesh(routes.rate, step), max(512, math.ceil(2 * rarity**2))
    each = size * (walkers.seconds(eps, mesh, best.x[:: len(best.x) // 64 + 1]) + _RESAMPLING * drive.end / interval)
    most, random = max(_FEWEST_REPLICAS, seconds / each), np.random.default_rng([experiment.seed, fate])
    # At any one time, those on their way hold only a part of the chance.
    spread = 1 + min(routes.rate, 0.1 / interval) * drive.end
    found, guess, wanted = np.empty(0), min(1e-3, 0.1 * math.exp(-rarity)), _FEWEST_REPLICAS / 2
    for stream in itertools.count((fate + 1) << 20):
        shape = max(4, min(batch_for(walkers) // size, math.ceil(wanted))), size
        ensemble = Splitting(experiment, guides, eps, guess / spread, shape, random)
        try:
            x = walkers.run(drawn(experiment, math.prod(shape), stream), eps, mesh, stream, ensemble)
        except OutOfTime:
            break
        arrived = experiment.basins(x.T).numpy() == fate
        found = np.append(found, np.bincount(ensemble.replica, ensemble.weight * arrived, shape[0]))
        guess = found.mean() or guess / 100
        needed = 1.1 * found.var(ddof=1) / (error * guess) ** 2 if found.any() else 4 * _FEWEST_REPLICAS
        if (wanted := min(most, max(needed, _FEWEST_REPLICAS)) - len(found)) < 1:
            break
    if not found.any():
        return None
    # The fewest replicas may do far better than was asked, but the step does not.
    return found.mean(), math.hypot(found.std(ddof=1) / math.sqrt(len(found)), _BIAS * error * found.mean())
