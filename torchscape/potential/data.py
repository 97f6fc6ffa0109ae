"""What a solved landscape holds. Rates, potentials and sensitivities are functions of this."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from torchscape.action.results import Barrier, Solver
from torchscape.common.arguments import Device
from torchscape.common.display import brief
from torchscape.dynamics.skeleton import Skeleton
from torchscape.model.model import Model, Source


@dataclass(frozen=True)
class State:
    """An attractor, or a name in a barrier table."""

    id: str
    label: str  #: the user's label, or else the id
    kind: str  #: "point", "cycle" or "table"
    x: Tensor | None  #: (N,); the mean over time for a cycle
    potential: float | None  #: above the lowest state; None outside group 0
    group: int  #: states of one group can all reach one another; the largest is 0
    log_width: float | None  #: ln det(H)^(-1/2), where the Hessian H of phi exists

    def __repr__(self) -> str:
        return brief(self)


@dataclass
class LandscapeData:
    """The fields of a `Landscape`."""

    name: str
    description: str
    model: Model | None  #: None for a barrier table, and for a Python model opened from a folder
    source: Source | None
    variables: list[str]  #: the N coordinates of every x
    species: list[str]  #: what `expand` gives
    bounds: Tensor | None  #: (N, 2)
    noise: str  #: "additive", "declared", "reactions", "jumps" or "unknown"
    eps: tuple[float, ...]
    skeleton: Skeleton | None
    barriers: list[Barrier]
    states: list[State]
    cycle_residual: float
    solver: Solver
    seed: int
    device: torch.device  #: where its tensors are
    problems: list[str] = field(default_factory=list)  #: each makes the command line exit 3
    notes: list[str] = field(default_factory=list)
    folder: Path | None = None  #: where it was last saved or opened from
    automatic: bool = False  #: whether `device` was "auto", so that large work on it may go to a GPU

    @property
    def placement(self) -> Device:
        """The `device` that further work takes by default."""
        return "auto" if self.automatic else self.device

    @property
    def complete(self) -> bool:
        """Whether every barrier converged and every attractor found is connected."""
        return not self.problems
