"""One step of the flow for a batch of points, each with its own length of step.

Both methods take x and f(x) as (M, N) and the steps as (M, 1).
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.dynamics.box import Box

# Dormand and Prince's 5(4) pair: the stages, the solution, and the error estimate.
_DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
)
# Hairer and Wanner's L-stable Rosenbrock 4(3) pair, RODAS. For each stage: where f is taken, and what is added to it.
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_RODAS = (
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_FIFTH, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        (*_FIFTH, 1.0),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)


class Step(NamedTuple):
    x: Tensor
    drift: Tensor
    error: Tensor
    # The changes in x and in f between the last two stages, whose ratio measures the fastest rate.
    probe: tuple[Tensor, Tensor] | None = None


@cache
def _weights(implicit: bool, device: torch.device) -> list[Tensor]:
    return [torch.tensor(row, dtype=torch.float64, device=device) for row in (_RODAS if implicit else _DORMAND_PRINCE)]


def explicit_step(box: Box, x: Tensor, drift: Tensor, h: Tensor) -> Step:
    *stages, estimate = _weights(False, x.device)
    slopes = x.new_empty((7, x.numel()))
    slopes[0] = drift.reshape(-1)
    point = x
    for known, weights in enumerate(stages, 1):
        last_point, last_drift = point, drift
        point = torch.addcmul(x, h, (weights @ slopes[:known]).view_as(x))
        drift = box.drift(point)
        slopes[known] = drift.reshape(-1)
    return Step(point, drift, h * (estimate @ slopes).view_as(x), (point - last_point, drift - last_drift))


def implicit_step(box: Box, x: Tensor, drift: Tensor, h: Tensor) -> Step:
    if len(x) > box.batch:
        parts = [implicit_step(box, *part) for part in zip(*(v.split(box.batch) for v in (x, drift, h)), strict=True)]
        return Step(*(torch.cat([part[i] for part in parts]) for i in range(3)))  # type: ignore[misc, arg-type]
    rate = h.reciprocal()
    factors, pivots, _ = torch.linalg.lu_factor_ex(4 * rate[..., None] * box.identity - box.jacobian(x))
    stages = x.new_empty((6, x.numel()))
    stages[0] = torch.linalg.lu_solve(factors, pivots, drift[..., None]).reshape(-1)
    for known, weights in enumerate(_weights(True, x.device), 1):
        shift, memory = (weights @ stages[:known]).view(2, *x.shape)
        point = x + shift
        stage = torch.linalg.lu_solve(factors, pivots, torch.addcmul(box.drift(point), rate, memory)[..., None])[..., 0]
        stages[known] = stage.reshape(-1)
    point = point + stage
    return Step(point, box.drift(point), stage)
