"""Barriers, shares and switching times of a fitted model, with the uncertainty of the fit carried into them."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torchscape.action.results import CONVERGED
from torchscape.fitting.chains import Chain, Logs

BARRIER, SHARE, TIME = "barrier", "steady share", "switching time"
_STEP, _ERROR = 1e-5, 0.03


@dataclass(frozen=True)
class Quantity:
    """One number of the fitted model, with its 95% interval."""

    condition: dict[str, float]
    kind: str  #: "barrier", "steady share" or "switching time", which is the mean time until `to` is first reached
    state: str
    to: str | None
    value: float
    low: float
    high: float
    basis: str  #: "solved" or "measured", with whatever weakens the value or the interval


def derive(
    chain: Chain, eps: float, units: dict[str, float], margin: Callable[[np.ndarray], float], work: float
) -> Iterator[tuple]:
    """The fields of each `Quantity` but the first, by the delta method in logarithms and log odds.

    `units` has the slope of each parameter by its coordinate. `margin` gives half an interval from slopes by those.
    """
    land, names, scale = chain.land, tuple(units), torch.from_numpy(np.array([*units.values()]))
    labels = {state.id: state.label for state in land.states}
    if len(labels) < 2:
        return

    def ends(log: float, slopes: Tensor, error: float) -> np.ndarray:
        half = math.hypot(margin(slopes.numpy()), 1.96 * error)
        return np.array([log, log - half, log + half])

    def measured(drawn: Tensor, moved: Tensor) -> np.ndarray:
        return ends(
            float(drawn[0]), (moved[1:] - moved[0]) / _STEP, float((drawn[1:] - drawn[0]).square().mean().sqrt())
        )

    for k, b in enumerate(land.barriers):
        if k in chain.ways and b.action > 0:
            logs = ends(math.log(b.action), chain.slopes(eps, names, True)[k] * scale / b.action, b.error / b.action)
            basis = "solved" if b.status == CONVERGED else str(b.status)
            yield BARRIER, labels[b.source], labels[b.target or ""], *np.exp(logs).tolist(), basis
    rates, steps = chain.rates(eps)[None], (chain.slopes(eps, names) * scale * _STEP).permute(2, 0, 1)
    near, (drawn, whole) = (
        Logs.of(torch.cat([rates, rates + steps])),
        chain.measured(eps, _ERROR, work, land.seed, None),
    )
    basis = ("measured" if whole else "partly by formula") + "; rough interval" * (not chain.holds(eps))
    for a, label in enumerate(labels.values()):
        others = [j for j in range(len(labels)) if j != a]
        odds = (each.shares[:, a] - each.shares[:, others].logsumexp(1) for each in (drawn, near))
        yield SHARE, label, None, *expit(measured(*odds)).tolist(), basis
    for (i, state), (j, to) in itertools.permutations(enumerate(labels.values()), 2):
        logs = measured(drawn.times[:, i, j], near.times[:, i, j])
        yield TIME, state, to, *torch.from_numpy(logs).exp().tolist(), basis
