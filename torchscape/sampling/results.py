"""What a simulation returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchscape.hooks import ShownAsTable


@dataclass(frozen=True)
class Histogram:
    """Samples after the burn-in, over one variable or two, with B bins on each."""

    variables: tuple[str, ...]
    edges: Tensor  # (E, len(variables), B + 1)
    counts: Tensor  # (E, B) or (E, B, B), whole numbers; the first variable comes first
    outside: Tensor  # (E,) samples beyond the edges
    potential: Tensor  # like counts: -eps ln(density), 0 at its lowest and NaN in empty bins
    error: Tensor  # like counts: the standard error of `potential`

    @property
    def centres(self) -> Tensor:
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2


@dataclass(frozen=True)
class Ensemble(ShownAsTable):
    """W walkers at each of E noise strengths. Statistics are time averages after the burn-in; NaN is unknown.

    Errors are standard errors from independent groups of walkers, so they hold whatever the correlation in time.
    """

    eps: tuple[float, ...]
    interpretation: str
    scheme: str
    variables: tuple[str, ...]
    walkers: int
    seed: int
    dt: tuple[float, ...]
    time: tuple[float, ...]
    burn_in: tuple[float, ...]
    final: Tensor  # (E, W, N); NaN for a walker that blew up
    lost: Tensor  # (E,) how many walkers blew up
    mean: Tensor  # (E, N)
    mean_error: Tensor
    variance: Tensor  # (E, N)
    variance_error: Tensor
    histograms: tuple[Histogram, ...]
    step_bias: Tensor  # (E,) the largest bias of a variance (relative) or a mean (in standard deviations)
    step_bias_error: Tensor
    # The A attractors, where they were tracked. A walker belongs to the one that it last came close to.
    states: tuple[str, ...]
    occupancy: Tensor  # (E, A)
    occupancy_error: Tensor
    transitions: Tensor  # (E, A, A) how often a walker went from i to j
    rates: Tensor  # (E, A, A) transitions for each unit of time spent in i
    rates_error: Tensor
    first_passage: Tensor  # (E, W) when each walker first changed state; infinite if it never did; (E, 0) untracked
    curl: str  # how Q was found, for A-type
    notes: tuple[str, ...]  # whatever makes these numbers less than they seem

    def __repr__(self) -> str:
        noise = ", ".join(f"{eps:g}" for eps in self.eps)
        return "\n".join([f"Ensemble({self.walkers:,} {self.interpretation} walkers at eps = {noise})", *self.notes])
