"""What a validation returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from torchscape.common.display import Row, ShownAsTable, brief, noted, record_row
from torchscape.sampling.results import Shortcut

Verdict = Literal["agrees", "disagrees", "inconclusive"]
AGREES, DISAGREES, INCONCLUSIVE = get_args(Verdict)
BY_DENSITY, BY_ESCAPES, BY_ROUTES = "density", "escape times", "routes"


@dataclass(frozen=True)
class Comparison:
    """One number from the landscape beside the same number from walkers. NaN is unknown."""

    kind: str  #: "barrier", "occupancy", "escape time", "density" or "temperature"
    subject: str  #: in words, such as "A1 over S1"
    state: str | None  #: the id of the state that it concerns
    predicted: float
    sampled: float
    error: float  #: one standard error, with the bias of the time step
    verdict: Verdict | None  #: None where the pair is shown and not judged
    eps: float | None = None  #: where it is not that of the trial


@dataclass(frozen=True)
class Density:
    """-eps ln(density) on B bins of one variable, or B by B bins of two. NaN marks a bin without a value."""

    variables: tuple[str, ...]
    edges: Tensor  #: (len(variables), B + 1)
    sampled: Tensor  #: (B,) or (B, B), the first variable first; shifted to match `potential` on average
    error: Tensor
    potential: Tensor | None  #: phi as each bin averages it; None for a marginal, which phi does not predict


@dataclass(frozen=True)
class Trial:
    """The check of the density at one noise strength, or of one state, down to the noise strength `eps`."""

    eps: float
    interpretation: str
    method: str  #: BY_DENSITY, BY_ESCAPES or BY_ROUTES
    verdict: Verdict
    reason: str
    comparisons: tuple[Comparison, ...] = ()
    density: Density | None = None
    walkers: int = 0
    time: float = 0.0  #: for each walker
    dt: float = 0.0
    crossings: int = 0
    lost: int = 0
    state: str | None = None  #: the id of the one state that it checks

    def __repr__(self) -> str:
        return brief(self)


@dataclass(frozen=True)
class Validation(ShownAsTable):
    """A landscape checked against simulation."""

    interpretation: str  #: the one that was simulated
    summary: str  #: what was done, in sentences
    trials: tuple[Trial, ...]
    beside: tuple[Trial, ...] = ()  #: Ito runs at the same eps, shown beside A-type ones; they decide nothing
    curl: str = ""  #: how Q was found, or why it was not
    seed: int = 0
    unchecked: tuple[str, ...] = ()  #: the ids of the states whose barriers have no verdict
    shortcuts: tuple[Shortcut, ...] = ()  #: the ways out that walkers found, and that prove a barrier too high

    @property
    def verdict(self) -> Verdict:
        """`disagrees` if any trial does; else `agrees` if some trial does and no state is unchecked."""
        found = {trial.verdict for trial in self.trials}
        return DISAGREES if DISAGREES in found else AGREES if AGREES in found and not self.unchecked else INCONCLUSIVE

    def __repr__(self) -> str:
        trials = sorted(self.trials, key=lambda trial: trial.verdict != DISAGREES)
        lines = [f"By {trial.method} at eps = {trial.eps:.3g}: {trial.verdict}. {trial.reason}" for trial in trials]
        return noted(f"Validation: {self.verdict}", lines)

    def table(self) -> list[Row]:
        """A row for each number that was compared."""
        return [
            {"method": trial.method, "interpretation": trial.interpretation}
            | record_row(pair)
            | {"eps": pair.eps or trial.eps}
            for trial in self.trials
            for pair in trial.comparisons
        ]


def judged_states(trials: Sequence[Trial]) -> set[str | None]:
    """The ids of the states with a verdict on a barrier."""
    pairs = [pair for trial in trials for pair in trial.comparisons if pair.kind == "barrier"]
    return {pair.state for pair in pairs if pair.verdict not in (None, INCONCLUSIVE)}
