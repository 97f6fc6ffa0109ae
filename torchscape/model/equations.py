"""The equations of a model, whatever file they came from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchscape.expressions.calculus import divergence
from torchscape.expressions.graph import Expr, flatten, unflatten


@dataclass(frozen=True, eq=False)
class Equations:
    """Graphs over `variable(i)` and `parameter(j)`. Parameter values live in the `Model`.

    `diffusion` holds D on and above the diagonal, and `curl` holds Q above it; missing entries are zero.
    `curl` is None where Q is unknown. `species` gives every reported quantity where conservation laws left
    fewer variables than species, and is None otherwise.
    """

    drift: tuple[Expr, ...]
    diffusion: dict[tuple[int, int], Expr]
    potential: Expr | None = None
    curl: dict[tuple[int, int], Expr] | None = None
    species: dict[str, Expr] | None = None

    def noise_drift(self) -> list[Expr]:
        """div(D + Q), which the A-type interpretation adds to the drift, times eps. Q must be known."""
        assert self.curl is not None
        size = len(self.drift)
        parts = divergence(self.diffusion, size), divergence(self.curl, size, antisymmetric=True)
        return [from_d + from_q for from_d, from_q in zip(*parts, strict=True)]

    def to_data(self) -> dict[str, Any]:
        """Strict JSON data that `from_data` reads back."""
        roots = [*self.drift, *self.diffusion.values(), *(self.curl or {}).values(), *(self.species or {}).values()]
        roots += [self.potential] if self.potential else []
        nodes, rows = flatten(roots)
        row = dict(zip(roots, rows, strict=True))
        return {
            "nodes": nodes,
            "drift": [row[entry] for entry in self.drift],
            "diffusion": [[i, j, row[entry]] for (i, j), entry in self.diffusion.items()],
            "potential": row[self.potential] if self.potential else None,
            "curl": None if self.curl is None else [[i, j, row[entry]] for (i, j), entry in self.curl.items()],
            "species": None if self.species is None else [[name, row[entry]] for name, entry in self.species.items()],
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Equations:
        node = unflatten(data["nodes"])
        return cls(
            drift=tuple(node[row] for row in data["drift"]),
            diffusion={(int(i), int(j)): node[row] for i, j, row in data["diffusion"]},
            potential=None if data["potential"] is None else node[data["potential"]],
            curl=None if data["curl"] is None else {(int(i), int(j)): node[row] for i, j, row in data["curl"]},
            species=None if data["species"] is None else {name: node[row] for name, row in data["species"]},
        )

    def __reduce__(self) -> tuple[Callable[..., Equations], tuple[Any, ...]]:
        # Nodes must be shared again in the process that unpickles them.
        return self.from_data, (self.to_data(),)
