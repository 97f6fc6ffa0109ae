"""Shares of cells from plain walkers. Runs with one stream share their noise, so their differences are precise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, as_tensor
from torchscape.driven.walkers import OutOfTime
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import VARIABLES, ZERO, slot, substitute
from torchscape.fitting.design import Course
from torchscape.fitting.states import Places, States
from torchscape.kernels.torch_walk import compile_walk
from torchscape.kernels.walk import NOISE, Batch, Observables, Segment, WalkProgram
from torchscape.potential.rates.chains import stationary
from torchscape.sampling.cost import precision_for, speed_of
from torchscape.sampling.integrator import GILLESPIE, HEUN, ITO, Integrator
from torchscape.sampling.jumps import lattice

STABLE = 0.7  # a step, times the fastest rate
_ACCURATE = {1: 0.06, 2: 0.25}  # the same, by the order of the scheme
_PIECE, _LOOKS = 0.01, 4  # of the duration, through which a signal is held at the mean of so many values
_ARRIVED = 0.05  # of the distance to the next state
_MIXED, _FROZEN = 0.2, 0.9  # what remains of the start in a run to the steady state
_DEARER = 4  # times the cost of its plan, beyond which a run is not made
_LAUNCH = 2**28  # steps of walkers, after which the time limit is looked at


@dataclass(frozen=True)
class Plan:
    """How the walkers of one course run."""

    u: np.ndarray
    mesh: np.ndarray
    dtype: torch.dtype
    eps: float
    rate: float  # the fastest
    slow: float  # that at which the slowest state relaxes
    step: float  # times `rate`
    cost: float  # nominal seconds for one step of one walker
    count: int = 256
    stream: int = 0

    @property
    def seconds(self) -> float:
        """For one walker, with the flow that finds its basin."""
        return self.cost * (self.mesh[-1] * self.rate / self.step + len(self.mesh) + 100)


class Walkers:
    def __init__(self, states: States, device: torch.device) -> None:
        self.design, self.states, self.seed, self.device = states.design, states, states.seed, device
        model = self.design.model.replaced(clock=None)
        self._noisy = Integrator(model, ITO, GILLESPIE if model.noise == "jumps" else HEUN, model.nonnegative)
        step: Any = replace(self._noisy, scheme=HEUN).step
        self._flow = tuple(substitute(step, {slot(NOISE, i): ZERO for i in range(model.size)}))
        self._spacing = as_tensor(lattice(model), CPU) if self._noisy.exact else None

    def plan(self, course: Course, u: np.ndarray, most: float) -> Plan:
        """With an accurate step. A run to the steady state lasts until it is there, or a walker costs `most`."""
        x, rate, slow, quick = self._rates(course, u)
        step = STABLE if self._noisy.exact else min(STABLE, _ACCURATE[self._noisy.order] * max(1, rate / (8 * quick)))
        eps, mesh = self.design.eps(u), np.unique([0, *(course.times or [10 / max(slow, rate / 100)])])
        if self.design.is_driven(course) and course.times[-1]:
            mesh = self.design.drive(course, u).mesh(1 / course.times[-1], _PIECE, tuple(course.times))
        dtype = precision_for(self._noisy, x, eps, step / rate)
        plan = Plan(
            u, mesh, dtype, eps, rate, slow, step, speed_of(self._noisy, self.device, dtype, x, eps, step / rate).step
        )
        while not course.times and plan.seconds <= most:
            if _memory(self._moves(self.run(course, u, replace(plan, step=STABLE)))) < _MIXED:
                break
            plan = replace(plan, mesh=3 * plan.mesh)
        return plan

    def _rates(self, course: Course, u: np.ndarray) -> tuple[Tensor, float, float, float]:
        """Points that walkers visit; the fastest rate there; the least and greatest rate at which a state relaxes."""
        vectors = np.unique(self.design.vectors(course, u), axis=0)
        places = self.states.locate(vectors)
        x, exists = torch.stack([each.x for each in places]), np.array([each.exists for each in places])
        middle, start = x.mean(1, keepdim=True), self._start(course, u)[:1].expand(len(x), -1, -1)
        x = torch.cat([x, middle.lerp(x, 1.3), middle, start], 1)
        slopes = self.design.field(vectors).jacobian(x.abs() if self._noisy.nonnegative else x)
        rates = torch.linalg.eigvals(slopes.nan_to_num(0, 0, 0)).abs()
        rate = max(float(rates.max()), 1 / (max(course.times, default=0) or math.inf), 1e-12)
        own = rates.amin(2).numpy()[:, : exists.shape[1]][exists].clip(1e-6 * rate)
        return x[0], rate, own.min(initial=rate), own.max() if len(own) else rate

    def _points(self, places: Places, states: np.ndarray) -> tuple[Tensor, Tensor]:
        """Those of some states, and the state of each."""
        clouds = [
            home.points if len(home.points) > 1 else x[None]
            for home, x in zip(self.states.homes, places.x, strict=True)
        ]
        owners = [a for a in states.tolist() for _ in clouds[a]]
        return torch.cat([clouds[a] for a in states]), torch.tensor(owners, device=CPU)

    def _start(self, course: Course, u: np.ndarray) -> Tensor:
        """(K, N). A state that the treatment destroys starts from where it was before. At steady state, all start."""
        if isinstance(course.start, tuple):
            return as_tensor([course.start], CPU)
        now, before = self.states.locate(
            np.array([self.design.vectors(c, u, [0])[0] for c in (course, self.design.untreated)])
        )
        if course.start is None:
            return now.x[now.exists] if now.exists.any() else now.x
        a = self.states.index[course.start]
        return self._points(before if before.exists[a] and not now.exists[a] else now, np.array([a]))[0]

    def run(self, course: Course, u: np.ndarray, plan: Plan, basins: Callable | None = None) -> np.ndarray:
        """(1 + samples, walkers): the state that each started from at steady state, then its state in each sample."""
        start, eps, vectors = self._start(course, u), self.design.eps(u), self.design.vectors(course, u)
        places, near = self.states.locate(vectors), np.abs(u - plan.u).sum() < 0.3
        rate = plan.rate if near else self._rates(course, u)[1]
        # Nearby points keep the steps of the plan, and so its noise.
        rate = plan.rate * 2 ** max(0, math.ceil(math.log2(rate / plan.rate) - 0.5))
        if rate / plan.rate * (plan.eps / eps if self._noisy.exact else 1) > _DEARER:
            return np.full((len(vectors), plan.count), -1)
        origin, lengths = torch.arange(plan.count, device=CPU) % len(start), np.diff(plan.mesh)
        if self._spacing is not None:
            start = (start / self._spacing / eps).round() * self._spacing * eps
        resets = self.design.drive(course, u).resets if self.design.is_driven(course) else {}
        looks = plan.mesh[:-1, None] + lengths[:, None] * (np.arange(_LOOKS) + 0.5) / _LOOKS
        held = self.design.vectors(course, u, looks.ravel()).reshape(*looks.shape, -1).mean(1) if len(lengths) else []
        batch, taken = self._batch(start[origin], plan), 0
        live, times = batch.x[:, : plan.count].T, course.times or [plan.mesh[-1]]
        labels = [np.flatnonzero(places[0].exists | ~places[0].exists.any())[origin] if not course.times else origin]
        for k, time in enumerate(plan.mesh.tolist()):
            if time in resets:
                live.copy_(Evaluator(resets[time])({VARIABLES: live}))
            if time in times:
                own = vectors[len(labels)], live.to(CPU, torch.float64)
                labels.append(basins(*own) if basins else self._classify(*own, places[len(labels)], plan, rate))
            if k < len(lengths):
                steps = math.ceil(lengths[k] * rate / plan.step)
                self._move(
                    self._noisy.program(Observables(), plan.dtype),
                    batch,
                    [*held[k], eps, lengths[k] / steps],
                    plan.stream,
                    taken,
                    steps,
                )
                taken += steps
        return np.array([np.asarray(each) for each in labels])

    def _batch(self, x: Tensor, plan: Plan) -> Batch:
        batch = Batch.blank(self._noisy.program(Observables(), plan.dtype), x.shape[1], 0, 0, len(x), self.device)
        batch.x[:, : len(x)], batch.x[:, len(x) :] = x.T.to(self.device), x[:1].T.to(self.device)
        return batch

    def _move(self, program: WalkProgram, batch: Batch, values: list, stream: int, first: int, steps: int) -> None:
        walk = compile_walk(program, self.device)
        parameters, most = as_tensor(values, self.device), max(1, _LAUNCH // batch.x.numel())
        for done in range(0, steps, most):
            if deadline.expired():
                raise OutOfTime
            walk(batch, parameters, Segment(self.seed, stream, first + done, min(most, steps - done), 1))

    def _classify(self, vector: np.ndarray, x: Tensor, places: Places, plan: Plan, rate: float) -> Tensor:
        """The state that the flow leads each walker to, or the nearest marker; -1 for those that are lost."""
        labels, rows = torch.full((len(x),), -1, device=CPU), x.isfinite().all(1).nonzero()[:, 0]
        if not places.exists.any():
            return labels
        points, owners = self._points(places, np.flatnonzero(places.exists))
        apart = self.states.distance(points[:, None], points).masked_fill(owners[:, None] == owners, math.inf).amin(1)
        x, flow = x[rows], WalkProgram(self._flow, 2, Observables(), plan.dtype)
        for steps in (0,) if self.states.markers or len(points) == 1 else (12, 12, 32, 64, 128, 256, 512):
            if not len(rows):
                break
            if steps:
                self._move(flow, batch := self._batch(x, plan), [*vector, 0, STABLE / rate], 0, 0, steps)
                x = batch.x[:, : len(x)].T.to(CPU, torch.float64)
            gap, nearest = self._distances(x, points).min(1)
            labels[rows] = owners[nearest].where(gap.isfinite(), -1)
            rows, x = rows[moving := gap > _ARRIVED * apart[nearest]], x[moving]
        return labels

    def _distances(self, x: Tensor, points: Tensor) -> Tensor:
        model = self.design.model
        return (
            self.states.distance(x[:, None], points)
            if model.periodic
            else torch.cdist(x / model.scale, points / model.scale)
        )

    def _moves(self, labels: np.ndarray) -> np.ndarray:
        """(A, A) chances of going from each state to each, among those that walkers started from."""
        size, kept = len(self.states.homes), labels[1] >= 0
        moves = np.bincount(labels[0, kept] * size + labels[1, kept], minlength=size**2).reshape(size, size)
        return moves / moves.sum(1, keepdims=True).clip(1)

    def shares(self, course: Course, labels: np.ndarray) -> np.ndarray:
        """(samples, A + 1), with the lost walkers last. NaN if all are, or a steady state was not reached."""
        size = len(self.states.homes) + 1
        if (labels[1:] < 0).all():
            return np.full((len(labels) - 1, size), np.nan)
        if course.times:
            return np.array([np.bincount(each % size, minlength=size) for each in labels[1:]]) / labels.shape[1]
        moves = self._moves(labels)
        shares, seen = np.zeros(size), np.flatnonzero(moves.any(1))
        shares[seen] = stationary(torch.from_numpy(moves[seen][:, seen])[None])[0]
        shares *= (labels[1] >= 0).mean()
        shares[-1] = 1 - shares.sum()
        return shares.clip(0)[None] + (np.nan if _memory(moves) > _FROZEN else 0)


def _memory(moves: np.ndarray) -> float:
    return float(np.sort(np.abs([0, *np.linalg.eigvals(moves)]))[-2])
