"""Barriers, shares and switching times of a fitted model, with the uncertainty of the fit carried into them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from torchscape.driven.drive import frozen
from torchscape.fitting.chains import Chain, Logs
from torchscape.fitting.space import Varied
from torchscape.model.model import Model
from torchscape.potential.build import landscape

BARRIER, SHARE, TIME = "barrier", "steady share", "switching time"
_STEP, _ERROR = 1e-5, 0.03
_OPEN = 5.0  # a margin, in the logarithm, that is as good as none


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
    model: Model,
    condition: Mapping[str, Any],
    eps: float,
    varied: Sequence[Varied],
    u: np.ndarray,
    spread: np.ndarray,
    work: float,
    seed: int,
) -> list[Quantity]:
    """By the delta method, in logarithms and log odds. `spread` is the covariance of u, scaled to 95%."""
    land = landscape(own := frozen(model, condition), eps=eps, seed=seed, device="cpu")
    chain, names, found = Chain(land), tuple(each.name for each in varied), list[Quantity]()
    labels = {state.id: state.label for state in land.states}
    steps = torch.from_numpy(
        np.array([each.value(x + _STEP) - each.value(x) for each, x in zip(varied, u, strict=True)])
    )

    def add(kind: str, state: str, to: str | None, log: float, slopes: Any, error: float, basis: str) -> None:
        margin = math.sqrt(abs(slopes @ spread @ slopes) + (1.96 * error) ** 2)
        ends = np.array([log, -math.inf, math.inf]) if margin > _OPEN else log + np.array([0, -margin, margin])
        numbers = expit(ends) if kind == SHARE else np.exp(ends.clip(None, np.where(np.isinf(ends), np.inf, 700)))
        found.append(
            Quantity({name: own.parameters[name] for name in condition}, kind, state, to, *numbers.tolist(), basis)
        )

    if len(land.states) < 2:
        return found
    rises = (chain.slopes(eps, names, True) * steps / _STEP).numpy()
    for b, slopes in ((land.barriers[k], rises[k]) for k in chain.ways if land.barriers[k].action > 0):
        basis = "solved" if b.status == "converged" else str(b.status)
        add(
            BARRIER,
            labels[b.source],
            labels[b.target or ""],
            math.log(b.action),
            slopes / b.action,
            b.error / b.action,
            basis,
        )
    near = Logs.of(
        chain.rates(eps)
        + torch.cat(
            [0 * chain.rates(eps).nan_to_num(0, 0, 0)[None], (chain.slopes(eps, names) * steps).permute(2, 0, 1)]
        )
    )
    measured, whole = chain.measured(eps, _ERROR, work, seed, None)
    basis = ("measured" if whole else "partly by formula") + "; rough interval" * (not chain.holds(eps))

    def compare(kind: str, state: str, to: str | None, drawn: torch.Tensor, moved: torch.Tensor) -> None:
        slopes, error = ((moved[1:] - moved[0]) / _STEP).numpy(), float((drawn[1:] - drawn[0]).square().mean().sqrt())
        add(kind, state, to, float(drawn[0]), slopes, error, basis)

    for a, label in enumerate(labels.values()):
        others = [b for b in range(len(labels)) if b != a]
        compare(
            SHARE, label, None, *(logs.shares[:, a] - logs.shares[:, others].logsumexp(1) for logs in (measured, near))
        )
    for (a, state), (b, to) in itertools.permutations(enumerate(labels.values()), 2):
        compare(TIME, state, to, measured.times[:, a, b], near.times[:, a, b])
    return found
