"""What a validation returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchscape.hooks import ShownAsTable
from torchscape.potential.result import Landscape
from torchscape.text import listed

AGREES, DISAGREES, INCONCLUSIVE = "agrees", "disagrees", "inconclusive"
BY_DENSITY, BY_ESCAPES = "density", "escape times"


@dataclass(frozen=True)
class Comparison:
    """One number from the landscape beside the same number from walkers. NaN is unknown."""

    kind: str  # "barrier", "occupancy", "escape time", "density" or "temperature"
    subject: str  # in words, such as "A1 over S1"
    state: str | None  # the id of the state that it concerns
    predicted: float
    sampled: float
    error: float  # one standard error, with the bias of the time step
    verdict: str | None  # None where the prediction is outside its range, so that the pair is shown and not judged


@dataclass(frozen=True)
class Density:
    """-eps ln(density) on B bins of one variable, or B by B bins of two. NaN marks a bin without a value."""

    variables: tuple[str, ...]
    edges: Tensor  # (len(variables), B + 1)
    sampled: Tensor  # (B,) or (B, B), the first variable first; shifted to match `potential` on average
    error: Tensor
    potential: Tensor | None  # phi as each bin averages it; None for a marginal, which phi does not predict


@dataclass(frozen=True)
class Trial:
    """The check at one noise strength."""

    eps: float
    interpretation: str
    method: str  # BY_DENSITY or BY_ESCAPES
    verdict: str
    reason: str
    comparisons: tuple[Comparison, ...] = ()
    density: Density | None = None
    walkers: int = 0
    time: float = 0.0  # for each walker
    dt: float = 0.0
    crossings: int = 0
    lost: int = 0


@dataclass(frozen=True)
class Validation(ShownAsTable):
    """A landscape checked against simulation."""

    interpretation: str  # the one that was simulated
    summary: str  # what was done, in sentences
    trials: tuple[Trial, ...]
    beside: tuple[Trial, ...] = ()  # Ito runs at the same eps, shown beside A-type ones; they decide nothing
    curl: str = ""  # how Q was found, or why it was not
    seed: int = 0

    @property
    def verdict(self) -> str:
        """`disagrees` if any trial does; else `agrees` if any trial does; else `inconclusive`."""
        found = {trial.verdict for trial in self.trials}
        return next((verdict for verdict in (DISAGREES, AGREES) if verdict in found), INCONCLUSIVE)

    def __repr__(self) -> str:
        lines = [f"eps = {trial.eps:.3g}: {trial.verdict}. {trial.reason}" for trial in self.trials]
        return "\n".join([self.summary, *lines])


def judged_states(trials: Sequence[Trial]) -> set[str | None]:
    """The ids of the states with a verdict on a barrier."""
    pairs = [pair for trial in trials for pair in trial.comparisons if pair.kind == "barrier"]
    return {pair.state for pair in pairs if pair.verdict not in (None, INCONCLUSIVE)}


def unchecked(land: Landscape, trials: Sequence[Trial]) -> str:
    """A sentence on the states that a verdict does not cover, if it covers some."""
    judged = judged_states(trials)
    left = [state.label for state in land.states if state.id not in judged]
    return f"The barriers out of {listed(left)} remain unchecked." if judged and left else ""
