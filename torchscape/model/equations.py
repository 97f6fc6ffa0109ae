"""The equations of a model, whatever file they came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

from torchscape.expressions.calculus import divergence
from torchscape.expressions.graph import Expr, flatten, substitute, unflatten
from torchscape.model.events import Event


@dataclass(frozen=True)
class Jump:
    """One kind of event. It fires at the rate `rate / eps`, and adds `eps * change[i]` to variable i."""

    change: dict[int, Expr]
    rate: Expr


@dataclass(frozen=True, eq=False)
class Equations:
    """Graphs over `variable(i)` and `parameter(j)`. Parameter values live in the `Model`.

    `diffusion` holds D on and above the diagonal, and `curl` holds Q above it; missing entries are zero.
    `curl` is None where Q is unknown. `species` gives every reported quantity where conservation laws left
    fewer variables than species, and is None otherwise. `jumps` is given where the noise is that of the master
    equation; `drift` is then still the mean motion, and `diffusion` the Langevin approximation. `stratonovich` is
    what that interpretation adds to the drift, times eps, where the model gives G itself: D alone does not fix it.
    `ceilings` gives, by name, the upper end of each range that follows from the parameters. `events` act only in a
    model whose clock runs.
    """

    drift: tuple[Expr, ...]
    diffusion: dict[tuple[int, int], Expr]
    potential: Expr | None = None
    curl: dict[tuple[int, int], Expr] | None = None
    species: dict[str, Expr] | None = None
    jumps: tuple[Jump, ...] | None = None
    approximated: tuple[Jump, ...] | None = None  # the jumps that Langevin noise stands for. They are not stored.
    stratonovich: tuple[Expr, ...] | None = None
    ceilings: dict[str, Expr] | None = None
    events: tuple[Event, ...] = ()

    @property
    def roots(self) -> list[Expr]:
        roots = [*self.drift, *self.diffusion.values(), *(self.curl or {}).values(), *(self.species or {}).values()]
        roots += [*([self.potential] if self.potential else ()), *(self.stratonovich or ())]
        roots += [*(self.ceilings or {}).values(), *(root for event in self.events for root in event.roots)]
        return roots + [entry for jump in self.jumps or () for entry in (jump.rate, *jump.change.values())]

    def substituted(self, replacements: Mapping[Expr, Expr]) -> Equations:
        """The same equations with some nodes replaced everywhere."""
        roots = [*self.roots, *replace(self, jumps=self.approximated).roots]
        new = dict(zip(roots, substitute(roots, replacements), strict=True))

        def each(entries: Any) -> Any:
            return entries and {key: new[entry] for key, entry in entries.items()}

        def events(jumps: tuple[Jump, ...] | None) -> tuple[Jump, ...] | None:
            return jumps and tuple(Jump(each(jump.change), new[jump.rate]) for jump in jumps)

        return Equations(
            tuple(new[entry] for entry in self.drift),
            each(self.diffusion),
            self.potential and new[self.potential],
            each(self.curl),
            each(self.species),
            events(self.jumps),
            events(self.approximated),
            self.stratonovich and tuple(new[entry] for entry in self.stratonovich),
            each(self.ceilings),
            tuple(event.rebuilt(new) for event in self.events),
        )

    def noise_drift(self) -> list[Expr]:
        """div(D + Q), which the A-type interpretation adds to the drift, times eps. Q must be known."""
        assert self.curl is not None
        size = len(self.drift)
        parts = divergence(self.diffusion, size), divergence(self.curl, size, antisymmetric=True)
        return [from_d + from_q for from_d, from_q in zip(*parts, strict=True)]

    def to_data(self) -> dict[str, Any]:
        """Strict JSON data that `from_data` reads back."""
        nodes, rows = flatten(self.roots)
        row = dict(zip(self.roots, rows, strict=True))
        jumps = [[row[jump.rate], [[i, row[step]] for i, step in jump.change.items()]] for jump in self.jumps or ()]
        events = [astuple(event.rebuilt(row)) for event in self.events]  # type: ignore[arg-type]
        return {
            "nodes": nodes,
            "drift": [row[entry] for entry in self.drift],
            "diffusion": [[i, j, row[entry]] for (i, j), entry in self.diffusion.items()],
            "potential": row[self.potential] if self.potential else None,
            "curl": None if self.curl is None else [[i, j, row[entry]] for (i, j), entry in self.curl.items()],
            "species": None if self.species is None else [[name, row[entry]] for name, entry in self.species.items()],
            **({"jumps": jumps} if jumps else {}),
            **({"stratonovich": [row[entry] for entry in self.stratonovich]} if self.stratonovich else {}),
            **({"ceilings": {name: row[entry] for name, entry in self.ceilings.items()}} if self.ceilings else {}),
            **({"events": events} if events else {}),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Equations:
        node = unflatten(data["nodes"])
        jumps = [Jump({int(i): node[row] for i, row in change}, node[rate]) for rate, change in data.get("jumps", ())]
        rows: Any = {key: each for row, each in enumerate(node) for key in (row, str(row))}  # JSON's keys are text
        return cls(
            drift=tuple(node[row] for row in data["drift"]),
            diffusion={(int(i), int(j)): node[row] for i, j, row in data["diffusion"]},
            potential=None if data["potential"] is None else node[data["potential"]],
            curl=None if data["curl"] is None else {(int(i), int(j)): node[row] for i, j, row in data["curl"]},
            species=None if data["species"] is None else {name: node[row] for name, row in data["species"]},
            jumps=tuple(jumps) or None,
            stratonovich=tuple(node[row] for row in data.get("stratonovich", ())) or None,
            ceilings={name: node[row] for name, row in data.get("ceilings", {}).items()} or None,
            events=tuple(Event(*entry).rebuilt(rows) for entry in data.get("events", ())),
        )

    def __reduce__(self) -> tuple[Callable[..., Equations], tuple[Any, ...]]:
        # Nodes must be shared again in the process that unpickles them.
        return self.from_data, (self.to_data(),)
