"""What a simulation and a measurement return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torchscape.common.display import Row, ShownAsTable, brief, grid_rows, noted
from torchscape.common.text import listed
from torchscape.model.request import as_choice
from torchscape.sampling.integrator import JUMP_SCHEMES, walkers_of


def process_of(interpretation: str, jumps: bool) -> str:
    return "jumps" if jumps else interpretation.capitalize()


class _Walked(ShownAsTable):
    interpretation: str
    scheme: str

    @property
    def process(self) -> str:
        """The name of what was simulated: A-type, Ito, Stratonovich or jumps."""
        return process_of(self.interpretation, self.scheme in JUMP_SCHEMES)

    def _with_errors(self, *names: str) -> dict[str, Tensor]:
        found = {each: getattr(self, each) for name in names for each in (name, f"{name}_error")}
        return {name: values for name, values in found.items() if values is not None}


@dataclass(frozen=True)
class Histogram:
    """Samples after the burn-in, over one variable or two, with B bins on each."""

    variables: tuple[str, ...]
    edges: Tensor  #: (E, len(variables), B + 1)
    counts: Tensor  #: (E, B) or (E, B, B), whole numbers; the first variable comes first
    outside: Tensor  #: (E,) samples beyond the edges
    potential: Tensor  #: like counts: -eps ln(density), 0 at its lowest and NaN in empty bins
    error: Tensor  #: like counts: the standard error of `potential`

    def __repr__(self) -> str:
        return f"Histogram(over {' and '.join(self.variables)}, {self.counts.shape[-1]} bins on each)"

    @property
    def centres(self) -> Tensor:
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2


@dataclass(frozen=True)
class Ensemble(_Walked):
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
    final: Tensor  #: (E, W, N); NaN for a walker that blew up
    lost: Tensor  #: (E,) how many walkers blew up
    mean: Tensor  #: (E, N)
    mean_error: Tensor
    variance: Tensor  #: (E, N)
    variance_error: Tensor
    histograms: tuple[Histogram, ...]
    step_bias: Tensor  #: (E,) the largest bias of a variance (relative) or a mean (in standard deviations)
    step_bias_error: Tensor
    # The A attractors, where they were tracked. A walker belongs to the one that it last came close to.
    states: tuple[str, ...]
    occupancy: Tensor  #: (E, A)
    occupancy_error: Tensor
    transitions: Tensor  #: (E, A, A) how often a walker went from i to j
    rates: Tensor  #: (E, A, A) transitions for each unit of time spent in i
    rates_error: Tensor
    first_passage: Tensor  #: (E, W) when each walker first changed state; infinite if it never did; (E, 0) untracked
    curl: str  #: how Q was found, for A-type
    notes: tuple[str, ...]  #: whatever makes these numbers less than they seem

    def __repr__(self) -> str:
        noise = listed(f"{eps:g}" for eps in self.eps)
        return noted(f"Ensemble({self.walkers:,} {self.interpretation} walkers at eps = {noise})", self.notes)

    def table(self, of: Literal["variables", "states"] = "variables") -> list[Row]:
        """A row for each eps and variable, with its moments, or for each eps and state, with its occupancy."""
        if as_choice(of, ("variables", "states"), "table") == "states":
            return grid_rows([{"eps": self.eps}, {"state": self.states}], **self._with_errors("occupancy"))
        return grid_rows([{"eps": self.eps}, {"variable": self.variables}], **self._with_errors("mean", "variance"))


@dataclass(frozen=True)
class Shortcut:
    """A way out of a state that walkers took, and that costs less than the landscape says.

    `torchscape.landscape(model, trajectories=[shortcut.x])` hands it to the route search.
    """

    source: str
    target: str
    barrier: float  #: the landscape's lowest between the two, or out of the source where it has none
    action: float  #: of the polyline, so an upper bound for the true barrier
    x: Tensor  #: (K, N) from the source to the target

    def __repr__(self) -> str:
        return brief(self)

    def described(self, labels: Mapping[str, str]) -> str:
        return (
            f"Walkers left {labels[self.source]} for {labels[self.target]} by a route whose action is "
            f"{self.action:.3g}, so the landscape's barrier of {self.barrier:.3g} is too high."
        )


@dataclass(frozen=True)
class Measurement(_Walked):
    """A states at each of E noise strengths, in the order of `Landscape.states`. NaN is unknown.

    Errors are one standard error, absolute, from independent replicas, with what the time step may leave.
    """

    eps: tuple[float, ...]
    interpretation: str
    scheme: str
    states: tuple[str, ...]  #: ids
    labels: tuple[str, ...]
    rates: Tensor  #: (E, A, A) from i to j, for each unit of time since i was last visited; 0 where none was seen
    rates_error: Tensor
    escape_time: Tensor  #: (E, A) the mean time until another attractor is reached; infinite where none can be
    escape_time_error: Tensor
    occupancy: Tensor  #: (E, A) the share of time in each basin
    occupancy_error: Tensor
    step_bias: Tensor  #: (E, A) the share of the escape time that was taken off for the time step
    methods: tuple[str, ...]  #: (E,) "plain walkers" or "weighted ensemble"
    dt: tuple[float, ...]  #: (E,) the shortest step
    error: float  #: the relative error that was asked for
    seed: int
    curl: str = ""  #: how Q was found, or why it was not
    shortcuts: tuple[Shortcut, ...] = ()
    problems: tuple[str, ...] = ()  #: each makes the command line exit 3
    notes: tuple[str, ...] = ()
    # The four below are None only in a measurement that an earlier version saved.
    passage_time: Tensor | None = None  #: (E, A, A) the mean time from i until j is first reached, by any way
    passage_time_error: Tensor | None = None
    samples: Tensor | None = None  #: (E, M, N) walkers in the steady state, in the precision that they ran in
    weights: Tensor | None = None  #: (E, M) theirs, which sum to 1; NaN where the occupancies are not known

    @property
    def walkers(self) -> str:
        """Such as "A-type walkers"."""
        return walkers_of(self.interpretation, self.scheme)

    @property
    def complete(self) -> bool:
        """Whether everything reached the error asked for, and no barrier was found too high."""
        return not self.problems

    def __repr__(self) -> str:
        noise = listed(f"{eps:g}" for eps in self.eps)
        head = f"Measurement({len(self.states)} states, {self.walkers} at eps = {noise})"
        return noted(head, [*self.problems, *self.notes])

    def table(self, of: Literal["states", "rates"] = "states") -> list[Row]:
        """A row for each eps and state, or for each eps and pair of states."""
        noise = {"eps": self.eps, "process": [self.process] * len(self.eps)}
        if as_choice(of, ("states", "rates"), "table") == "rates":
            ends = {"from": self.labels}, {"to": self.labels}
            rows = grid_rows([noise, *ends], **self._with_errors("rates", "passage_time"))
            return [row for row in rows if row["from"] != row["to"]]
        states = {"state": self.states, "label": self.labels}
        return grid_rows([noise, states], **self._with_errors("occupancy", "escape_time"))


def notes_beside_errors(measured: Measurement) -> list[str]:
    """Without the note that only says why the errors are as wide as they are."""
    return [note for note in measured.notes if "their errors are wider for that" not in note]
