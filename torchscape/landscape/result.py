"""The landscape: states, barriers, and what follows from them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchscape.action.results import Barrier, Solver
from torchscape.dynamics.skeleton import Skeleton
from torchscape.model.model import Model, Source


@dataclass(frozen=True)
class State:
    """An attractor, or a name in a barrier table."""

    id: str
    label: str  # the user's label, or else the id
    kind: str  # "point", "cycle" or "table"
    x: Tensor | None  # (N,); the mean over time for a cycle
    potential: float | None  # above the lowest state of its group; None where a barrier that it needs is missing
    group: int  # states are comparable only within a group; a connected landscape has one
    log_width: float | None  # ln det(H)^(-1/2), where the Hessian H of phi exists


@dataclass
class Landscape:
    """Everything here except `potential` works from stored numbers, without the model."""

    name: str
    description: str
    model: Model | None  # None for a barrier table, and for a Python model opened from a folder
    source: Source | None
    variables: list[str]  # the N coordinates of every x
    species: list[str]  # what `expand` gives
    bounds: Tensor | None  # (N, 2)
    noise: str  # "additive", "declared", "reactions" or "unknown"
    eps: tuple[float, ...]
    skeleton: Skeleton | None
    barriers: list[Barrier]
    states: list[State]
    cycle_residual: float
    solver: Solver
    seed: int
    device: torch.device
    problems: list[str] = field(default_factory=list)  # each makes the command line exit 3
    notes: list[str] = field(default_factory=list)
    folder: Path | None = None  # where it was last saved or opened from

    @property
    def complete(self) -> bool:
        """Whether every barrier converged and every attractor found is connected."""
        return not self.problems

    def save(self, folder: str | Path) -> Path:
        """Write a self-contained result folder that `torchscape.open` reads back."""
        from torchscape.runs.folder import save_folder  # the one import against the layout: runs/ owns the format

        return save_folder(self, folder)

    # Each of these takes eps=None for the landscape's own noise strengths. NaN marks what cannot be known.
    def ratio(self, eps: Any = None) -> Tensor:
        """(E, A) peak densities relative to the lowest state."""
        raise NotImplementedError

    def occupancy(self, eps: Any = None) -> Tensor:
        """(E, A) basin masses."""
        raise NotImplementedError

    def rates(self, eps: Any = None, interpretation: str = "a-type") -> Tensor:
        """(E, A, A) rates from state i to state j."""
        raise NotImplementedError

    def potential(self, x: Any) -> Tensor:
        """phi at points (M, N)."""
        raise NotImplementedError

    def expand(self, x: Tensor) -> Tensor:
        """The value of each of `species` at points (..., N)."""
        return self.model.expand(x) if self.model else x
