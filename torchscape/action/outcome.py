"""The best path so far for each of a batch of goals. A goal is one number to minimise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchscape.action.diagnosis import UPPER_BOUND, Cause
from torchscape.action.results import Path
from torchscape.action.system import System
from torchscape.common.memory import in_chunks

# Paths in flight at once, times their variables. The optimisers cut these into smaller chunks again.
_VALUES_AT_ONCE = 2**15


@dataclass
class Outcome:
    value: Tensor  # NaN where no path has a finite action
    error: Tensor
    to_beat: Tensor  # what another path must fall below to replace this one
    converged: Tensor
    origin: Tensor  # the caller's label for where the path starts
    routes: Tensor  # how many different paths were seen to share the least action
    reasons: list[str]
    paths: list[Path | None]
    hits: Tensor  # how many independent starts ended within 1% of the value

    @classmethod
    def blank(cls, goals: int, device: torch.device) -> Outcome:
        value = torch.full((goals,), torch.nan, dtype=torch.float64, device=device)
        error, to_beat = torch.full_like(value, torch.inf), torch.full_like(value, torch.inf)
        origin = torch.full_like(value, -1, dtype=torch.long)
        reasons, hits = [Cause.NO_PATH.reason()] * goals, origin + 1
        return cls(value, error, to_beat, origin > 0, origin, -origin, reasons, [None] * goals, hits)

    def copy(self) -> Outcome:
        return Outcome(*(v.clone() if isinstance(v, Tensor) else list(v) for v in vars(self).values()))  # type: ignore[arg-type]

    def take(self, goals: Tensor, other: Outcome, rows: Tensor | None = None) -> None:
        """Replace these goals by the other outcome's, or by some rows of it."""
        rows = torch.arange(len(goals), device=goals.device) if rows is None else rows
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(other, field.name)
            if isinstance(mine, Tensor):
                mine[goals] = theirs[rows]
            else:
                for goal, row in zip(goals.tolist(), rows.tolist(), strict=True):
                    mine[goal] = theirs[row]

    def flag_unresolved(self, tolerance: float) -> None:
        """For goals that are known to be positive, as barriers are: one that was settled as zero has not converged."""
        for goal in (self.converged & ~(self.error <= tolerance * self.value)).nonzero()[:, 0].tolist():
            reason = Cause.TOO_SMALL.reason(float(self.error[goal] / self.value[goal]))
            self.converged[goal], self.reasons[goal] = False, f"{reason} {UPPER_BOUND}"

    def record_rest(self, goals: Tensor, x: Tensor, value: float = 0.0, origin: int = 0) -> None:
        """Settle goals whose path starts where it ends, and so takes no time and costs nothing."""
        self.value[goals], self.error[goals], self.to_beat[goals] = value, 0, value
        self.converged[goals], self.origin[goals] = True, origin
        zero = x.new_zeros(2)
        for goal, both in zip(goals.tolist(), x[:, None].repeat(1, 2, 1), strict=True):
            self.paths[goal], self.reasons[goal] = Path(zero, both, torch.zeros_like(both), zero, zero), ""


def in_batches(goals: int, values_each: int, system: System, solve: Callable[[Tensor], Outcome]) -> Outcome:
    """Solve the goals some rows at a time, so that the working memory does not grow with their number."""
    at_once = max(1, _VALUES_AT_ONCE * (16 if system.device.type == "cuda" else 1) // values_each)
    parts = in_chunks(torch.arange(goals, device=system.field.device), at_once, solve)
    columns = {f.name: [getattr(part, f.name) for part in parts] for f in fields(Outcome)}
    lists = {name: [item for part in columns.pop(name) for item in part] for name in ("reasons", "paths")}
    return Outcome(**{name: torch.cat(column) for name, column in columns.items()}, **lists)  # type: ignore[arg-type]
