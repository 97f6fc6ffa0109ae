"""What the search of the noise-free flow returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.common.display import Row, ShownAsTable, grid_rows, with_species
from torchscape.common.text import counted, listed

SIGNS, INITIAL = "(-1)^index", "The model's initial values lead to"


@dataclass(frozen=True)
class FixedPoints(ShownAsTable):
    """Fixed points, ordered by index and then by position.

    Ids are A1, A2, ... for stable points, S1, ... for saddles with one unstable direction, and U1, ... for the rest.
    A centre, or a point on a line of fixed points, has index 0 but does not attract: it has a U id and comes last.
    """

    ids: tuple[str, ...]
    x: Tensor  #: (P, N)
    index: Tensor  #: (P,) the number of unstable directions
    eigenvalues: Tensor  #: (P, N) complex, by falling real part; NaN past the first few in a huge feedback loop
    hyperbolic: Tensor  #: (P,) False where an eigenvalue has no real part

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"FixedPoints({listed(self.ids) or 'none'})"

    def table(self, names: Sequence[str] | None = None) -> list[Row]:
        """A row for each point. Its coordinates are x1 to xN, unless `names` gives the model's variables."""
        growth, names = self.eigenvalues[:, 0].real, names or [f"x{i + 1}" for i in range(self.x.shape[1])]
        rows = grid_rows([{"id": self.ids}], index=self.index, hyperbolic=self.hyperbolic, growth_rate=growth)
        return [with_species(row, names, x) for row, x in zip(rows, self.x.tolist(), strict=True)]

    @property
    def stable(self) -> list[int]:
        """The positions of the points that attract, which are the first ones."""
        return [position for position, name in enumerate(self.ids) if name.startswith("A")]


@dataclass(frozen=True)
class Cycle:
    """A periodic orbit: C1, C2, ... if it is stable, and G1, G2, ... if it is a gate. Angles are not wrapped."""

    id: str
    period: float
    x: Tensor  #: (K, N) at K equal steps of time round one period, the first point not repeated
    multipliers: Tensor  #: (N,) complex Floquet multipliers, by falling modulus
    shift: Tensor | None = None  #: (N,) what one period adds to x, where angles make whole turns

    def __repr__(self) -> str:
        return f"Cycle({self.id!r}, period={self.period:.6g})"

    @property
    def closed(self) -> Tensor:
        """(K + 1, N): the orbit with the point at which the period ends."""
        return torch.cat([self.x, self.x[:1] if self.shift is None else self.x[:1] + self.shift])


@dataclass(frozen=True)
class Branch:
    """One half of a gate's unstable manifold. Angles are not wrapped, so it may end on a copy of its attractor."""

    saddle: str  #: the id of a saddle point or of an unstable cycle
    attractor: str | None  #: None where the flow reaches no known attractor
    t: Tensor  #: (K,) rising
    x: Tensor  #: (K, N) from the saddle itself to a point on the attractor, dense enough to join by straight lines

    def __repr__(self) -> str:
        return f"Branch({self.saddle!r} to {self.attractor!r}, {len(self.t)} points)"


@dataclass(frozen=True)
class Skeleton:
    """Attractors and the gates between them. Each gate has two adjacent entries in `branches`."""

    points: FixedPoints
    cycles: tuple[Cycle, ...] = ()
    branches: tuple[Branch, ...] = ()
    problems: tuple[str, ...] = ()  #: why the picture is incomplete, each with what to try
    notes: tuple[str, ...] = ()  #: evidence and remarks that do not make it so
    unstable_cycles: tuple[Cycle, ...] = ()  #: gates: one multiplier of each lies outside the unit circle
    families: tuple[str, ...] = ()  #: the saddles that stand for a continuous family, which a symmetry makes
    initial: str | None = None  #: the attractor that the model's initial values lead to

    def __repr__(self) -> str:
        return f"Skeleton({counted(len(self.points), 'fixed point')}, {counted(len(self.cycles), 'limit cycle')})"


def initial_note(fate: str) -> str:
    return f"{INITIAL} {fate}."


def outside_note(ids: list[str]) -> str:
    return (
        f"Outside the box, but reached from it or needed to join its states: {listed(ids)}. "
        "Widen the ranges to search there."
    )


def signs_note(total: int, wanted: int) -> str:
    """Where the sum is not the one wanted, the caller has seen the flow leave the box."""
    if total != wanted:
        return f"The signs {SIGNS} sum to {total}. The flow leaves the box in places, so the sum need not be {wanted}."
    return (
        f"The signs {SIGNS} sum to {wanted}, as in a box that the flow points into: evidence, not proof, that no "
        "fixed point was missed."
    )
