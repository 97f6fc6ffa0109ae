"""Gives each state one id over a whole sweep, and finds the bifurcations where states appear and vanish."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchscape.common.arguments import CPU, as_tensor
from torchscape.dynamics.continuation import RESOLUTION, separation
from torchscape.sweeps.grid import NUMBERED, ParameterGrid
from torchscape.sweeps.result import Bifurcation

Node = tuple[int, str]  # a point of the grid, and an id in its landscape
_KINDS = {"A": "stable point", "S": "saddle"}
_SAME_POINT = 1e-4
_NEARBY = 0.25  # of the box, where there is only nearness to go by
_SAME_EVENT = 8 * RESOLUTION


class Tracks:
    """Fixed points are the same where continuation joins them; cycles, and points across a gap, where they are near.

    `results` holds the saved data of the points of the grid that are solved, and `model` that of the model.
    """

    def __init__(self, grid: ParameterGrid, results: Mapping[int, dict[str, Any]], model: Mapping[str, Any]) -> None:
        self._grid, self._results, self._angles = grid, results, model.get("periodic", ())
        self._track = {(i, row["id"]): {i: row["id"]} for i in results for row in self._rows(i)}
        self.missed: dict[int, list[str]] = {}
        self.outside: set[int] = set()  # where a stable point goes on beyond the box, unreported
        steps = [
            (name, *pair)
            for name in reversed(grid.continuous)
            for line in grid.lines(name)
            for pair in itertools.pairwise(i for i in line if i in results)
        ]
        controls = [(None, i % grid.block, i) for i in results if i >= grid.block and i % grid.block in results]
        links = {(a, b): self._link(a, b) for _, a, b in steps + controls}
        self.ids = self._number()
        self.bifurcations = [event for name, a, b in steps for event in self._events(name, a, b, links[a, b])]

    def _rows(self, point: int) -> list[dict[str, Any]]:
        return self._results[point]["fixed_points"] + self._results[point]["cycles"]

    def _places(self, rows: list[dict[str, Any]], point: int, parts: tuple[str, ...] = ("x",)) -> Tensor:
        names = self._results[point]["variables"]
        values = [[[row[part][name] for name in names] for part in parts] for row in rows]
        return as_tensor(values, CPU).reshape(len(rows), len(parts), len(names))

    def _box(self, point: int) -> Tensor:
        """The low and high ends (2, N) of the variables that were solved for at a point."""
        return as_tensor(self._results[point]["bounds"], CPU).T

    def _onward(self, a: int, b: int) -> dict[str, Any] | None:
        return self._results[a]["onward"].get(str(b))

    def _link(self, a: int, b: int) -> dict[str, str]:
        """Join what is the same at two points of the grid, and return it as {id at a: id at b}."""
        if self._results[a]["variables"] != self._results[b]["variables"]:
            return {}
        low, high = self._box(a)
        same = {first: second for second, first in self._arrivals(b, a).items()} | self._arrivals(a, b)
        kinds = {"cycles": ("x", "low", "high")} | ({} if self._onward(b, a) else {"fixed_points": ("x",)})
        for kind, parts in kinds.items():
            rows = self._results[a][kind], self._results[b][kind]
            gaps = self._places(rows[0], a, parts)[:, None] - self._places(rows[1], b, parts)
            same |= _pair_off(*rows, (gaps / (high - low)).abs().flatten(2).amax(-1), _NEARBY)
        for first, second in same.items():
            ours, theirs = self._track[a, first], self._track[b, second]
            # Round a cusp, one branch leads to two states that exist side by side. They keep different ids.
            if ours.keys().isdisjoint(theirs):
                small, large = sorted((ours, theirs), key=len)
                large |= small
                self._track |= dict.fromkeys(small.items(), large)
        return same

    def _arrivals(self, a: int, b: int) -> dict[str, str]:
        onward = self._onward(a, b)
        if not onward:
            return {}
        arrived = [i for i, t in enumerate(onward["reached"]) if t == 1]
        rows, targets = [self._results[a]["fixed_points"][i] for i in arrived], self._results[b]["fixed_points"]
        low, high = self._box(a)
        x = as_tensor([onward["x"][i] for i in arrived], CPU).reshape(len(arrived), 1, len(low))
        places = self._places(targets, b)[:, 0]
        # A point on the seam of an angle may be listed at either end of its range.
        angles = x.new_tensor([name in self._angles for name in self._results[a]["variables"]])
        nearest = x - angles * (high - low) * ((x - places) / (high - low)).round()
        found = _pair_off(rows, targets, separation(nearest, places, high - low), _SAME_POINT)
        low, high = self._box(b)
        inside = ((low <= x) & (x <= high)).all(-1)[:, 0].tolist()
        for row, expected in zip(rows, inside, strict=True):
            kind = None if row["id"] in found else _KINDS.get(row["id"][0])
            if kind and expected:
                self.missed.setdefault(b, []).append(kind)
            elif kind == _KINDS["A"]:
                self.outside.add(b)
        return found

    def _number(self) -> dict[Node, str]:
        ids: dict[Node, str] = {}
        counts: Counter[tuple[str, tuple[float | None, ...]]] = Counter()
        for node, track in self._track.items():
            if node not in ids:
                letter, model = node[1][0], tuple(map(self._grid.values(node[0]).get, NUMBERED))
                counts[letter, model] += 1
                ids |= dict.fromkeys(track.items(), f"{letter}{counts[letter, model]}")
        return ids

    def _events(self, name: str, a: int, b: int, same: dict[str, str]) -> Iterator[Bifurcation]:
        # Each change lies between two fractions of the way from a to b.
        changes = [(*span, "vanish", track) for span, track in self._ends(a, b, set(same))]
        changes += [
            (1 - late, 1 - early, "appear", track) for (early, late), track in self._ends(b, a, set(same.values()))
        ]
        groups: list[list[tuple[float, float, str, str]]] = []
        for change in sorted(changes):
            for group in groups:
                if max(abs(change[0] - group[-1][0]), abs(change[1] - group[-1][1])) <= _SAME_EVENT:
                    group.append(change)
                    break
            else:
                groups.append([change])
        values = self._grid.values(a)
        start, stop = values.pop(name), self._grid.values(b)[name]
        for group in groups:
            low, high = min(change[0] for change in group), max(change[1] for change in group)
            appear, vanish = (tuple(sorted(c[3] for c in group if c[2] == way)) for way in ("appear", "vanish"))
            ends = start + low * (stop - start), start + high * (stop - start)
            yield Bifurcation(name, *ends, values, self._grid.knockdown(a), appear, vanish)

    def _ends(self, a: int, b: int, kept: set[str]) -> Iterator[tuple[tuple[float, float], str]]:
        """What exists at a and is gone at b, with the fractions of the way between which it ends."""
        reached = (self._onward(a, b) or {}).get("reached", ())
        for row, t in itertools.zip_longest(self._rows(a), reached):
            if row["id"] not in kept and t != 1:  # one that arrives has left the box, or was missed
                # Close to a bifurcation the last steps fail early, so the bracket leaves room for a few.
                span = (0.0, 1.0) if t is None else (t, min(1.0, t + 4 * RESOLUTION))
                yield span, self.ids[a, row["id"]]


def _pair_off(ours: list[dict[str, Any]], theirs: list[dict[str, Any]], gaps: Tensor, limit: float) -> dict[str, str]:
    """Match rows of the same kind, nearest first."""
    pairs: dict[str, str] = {}
    for _, i, j in sorted((gaps[i, j].item(), i, j) for i, j in torch.nonzero(gaps < limit).tolist()):
        first, second = ours[i], theirs[j]
        alike = first["id"][0] == second["id"][0] and first.get("index") == second.get("index")
        if alike and first["id"] not in pairs and second["id"] not in pairs.values():
            pairs[first["id"]] = second["id"]
    return pairs
