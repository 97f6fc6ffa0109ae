"""Barriers given directly, with no equations."""

from dataclasses import dataclass, field
from typing import Any

from torchscape.model.model import Source


@dataclass(frozen=True)
class BarrierTable:
    """Rows of (from, to, barrier). `landscape` takes one in place of a model."""

    rows: tuple[tuple[str, str, float], ...]
    name: str = "Barrier table"
    source: Source | None = None
    notices: tuple[str, ...] = ()
    defaults: dict[str, Any] = field(default_factory=dict)
