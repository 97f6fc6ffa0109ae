"""Descents to the optimum and along profiles. Each asks for one prediction at a time, so that many share a batch."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchscape.fitting.likelihood import DAMPING, Tangent
from torchscape.fitting.predictor import Predictor

Task = Generator[np.ndarray, np.ndarray, Any]  # yields points, and is sent their predictions
REACH = 3.0  # units from the optimum, beyond which a profile is taken to be flat
_MOST_STEPS, _MOST_POINTS, _MOST_RETRIES = 60, 10, 3


def together(predictor: Predictor, tasks: Sequence[Task]) -> None:
    answers: dict[Task, Any] = dict.fromkeys(tasks)
    while answers:
        asked = {}
        for task, answer in answers.items():
            try:
                asked[task] = task.send(answer)
            except StopIteration:
                continue
        answers = dict(zip(asked, predictor.values([*asked.values()]), strict=True))


def descend(predictor: Predictor, tangents: list[Tangent], own: int) -> Task:
    """A trust region. It keeps `tangents[own]` at its best point, and gives up where another is out of its reach."""
    likelihood, limits, strides, radius = predictor.likelihood, predictor.design.limits, predictor.design.strides, 0.5
    for turn in range(_MOST_STEPS if len(limits) else 0):
        here = tangents[own] = predictor.tangent(tangents[own])
        for _ in range(4):
            u, hope = here.least(limits, radius * strides)
            y = yield u
            gain, length = here.deviance - likelihood.deviance(y), np.abs((u - here.u) / strides).max()
            # What is left to gain is less than the noise of the walkers, so the tangent is the better judge.
            if here.deviance - hope < predictor.noise and gain > -2 * predictor.noise:
                tangents[own] = replace(here, u=u, y=y)
                return
            radius = (
                min(4, max(radius, 2 * length))
                if gain > (here.deviance - hope) / 2
                else length / (1.5 if gain > 0 else 4)
            )
            if gain > 0:
                break
        else:
            return
        tangents[own] = replace(here, u=u, y=y)
        leader, deviance = min(tangents, key=lambda each: each.deviance), tangents[own].deviance
        behind = deviance - 5 * gain > leader.deviance + 10 and turn > 1
        alongside = leader is not tangents[own] and (u - leader.u) @ here.information @ (u - leader.u) < 4
        if behind or alongside and np.abs(u - leader.u).max() < 0.2 or turn > 3 and gain < 1e-3 * deviance:
            return


@dataclass
class Side:
    """One half of a profile."""

    k: int
    sign: int
    end: float = math.nan  # of the interval, as a coordinate
    lost: bool = False  # whether the profile could not be followed to its end
    points: list[tuple[np.ndarray, float]] = field(default_factory=list)  # with the rise of the deviance at each


def _settle(predictor: Predictor, here: Tangent, held: dict[int, float], base: float, threshold: float) -> Task:
    """The best point with a coordinate held, and its rise over `base`. That is infinite if the others do not settle."""
    limits, least = predictor.design.limits, math.inf
    damping = math.sqrt(threshold) if predictor.quick.plans else DAMPING  # slopes from walkers do not reach far
    u = here.least(limits, np.full(len(limits), 1.5), held, damping)[0]
    for _ in range(_MOST_RETRIES + 1):
        y = yield u
        if not (deviance := predictor.likelihood.deviance(y)) < least:
            break
        here, least = predictor.tangent(replace(here, u=u, y=y), walkers=False), deviance
        u, hope = here.least(limits, np.full(len(limits), 0.5), held, damping)
        if least - hope < 0.25 * threshold or least - base < 0.5 * threshold:
            return here, max(hope, least - 0.25 * threshold) - base
    return here, least - base if predictor.seen.missing(here.y) else math.inf


def profile(predictor: Predictor, best: Tangent, side: Side, threshold: float, width: float, flat: bool) -> Task:
    """Move one coordinate, with the others at their best, until the deviance has risen by the threshold.

    `width` is where the curvature at the optimum puts that. A search that misses the best of the others can only end
    too soon, so with the noisy slopes of walkers, an end that is much nearer is not believed.
    """
    origin, walkers = best.u[side.k], bool(predictor.quick.plans)
    room = abs(predictor.design.limits[side.k, int(side.sign > 0)] - origin)
    last, distance, nearest = (
        best,
        min(width, 1, room),
        min(0.7 * width, 1) * (walkers and not flat and 0.7 * width < room),
    )
    inside, outside = (0.0, 0.0), (math.inf, math.inf)  # distances, with the root of the rise over the threshold
    for _ in range(_MOST_POINTS if room > 1e-6 else 0):
        here, rise = yield from _settle(
            predictor, last, {side.k: origin + side.sign * distance}, best.deviance, threshold
        )
        if distance <= nearest and rise > 1.3 * threshold or math.isinf(rise) and distance < 1.5 * inside[0]:
            outside = outside if inside[0] else (math.inf, math.inf)
            break
        if math.isinf(rise):
            distance = max(nearest, (inside[0] + distance) / 2)
            continue
        side.points.append((here.u, rise))
        height = math.sqrt(max(0, rise) / threshold)
        slope = (height - inside[1]) / (distance - inside[0])
        aim = distance + (1 - height) / slope if slope > 0 else math.inf
        if abs(aim - distance) < (0.15 if walkers else 0.04) * distance and abs(height - 1) < 0.15:
            outside = min(aim, outside[0]), 1
            break
        if height < 1:
            inside, last = (distance, height), here
        else:
            outside = distance, height
        if math.isfinite(gap := outside[0] - inside[0]) and gap > 0.1 * outside[0]:
            distance = max(nearest, inside[0] + gap * min(0.9, max(0.2, (1 - inside[1]) / (outside[1] - inside[1]))))
        elif math.isinf(gap) and distance < min(room, REACH):
            distance = min(max(aim, 1.1 * distance), 2 * distance, distance + 1, room, REACH)
        else:
            break
    side.lost = math.isinf(outside[0]) and inside[0] < min(room, REACH) - 1e-6
    side.end = origin + side.sign * min(width if side.lost and inside[0] < width and not flat else outside[0], room)
