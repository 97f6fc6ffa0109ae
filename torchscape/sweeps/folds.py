"""Where along a parameter a stable point begins or ends, and which state that is."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.dynamics.continuation import follow, separation, straight
from torchscape.potential.markers import Profiles
from torchscape.sweeps.branches import Axis, Branches, BranchTracer
from torchscape.sweeps.scan_result import Fold

_SAME = 1e-4  # in cells of the axis, and in relative distance
_MEETING = 0.01  # the share of the ranges within which the ends of two branches are one point
_NEUTRAL = 0.05  # the leading eigenvalue at the end of a branch, over that where it set out


class _Stop(NamedTuple):
    """A stable point set out from a whole place on an axis, one `way` or the other, and ended before the next."""

    axis: int
    place: int
    way: int
    where: float
    start: Tensor
    end: Tensor


class FoldTracer(BranchTracer):
    """It also remembers where each branch stopped short."""

    def trace(self, axes: Sequence[Axis], known: Tensor) -> list[Branches] | None:
        self._stops: list[_Stop] = []
        return super().trace(axes, known)

    def _carried(self, axis: Tensor, place: Tensor, way: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        end, reached = super()._carried(axis, place, way, x)
        for row in (reached < 1).nonzero()[:, 0].tolist():
            number, start, step = (int(each[row]) for each in (axis, place, way))
            self._stops.append(_Stop(number, start, step, start + step * float(reached[row]), x[row], end[row].clone()))
        return end, reached

    def folds(self, number: int, axis: Axis, branches: Branches, labels: Mapping[str, Tensor]) -> Iterator[Fold]:
        """Of one axis of the last `trace`. `labels` has the model's own states, by name."""
        ends, markers = {end for span in branches.spans for end in span}, self.model.defaults.get("markers", {})
        stops = [stop for stop in self._stops if stop.axis == number and stop.where in ends]
        for stop in sorted(stops, key=lambda stop: stop.where):
            model = self.model.with_parameters({axis.name: axis.value(stop.where)})
            places = stop.place, stop.place + stop.way  # it is compared with the other states on both sides
            points = [x for i, place, x in self._points if i == number and place in places]
            others = [x for x in points if separation(x, stop.start, self.scale) > _SAME]
            profiles = Profiles.at(model, torch.stack([stop.end, *others]))
            fitting = [name for name, own in markers.items() if profiles.misses(own)[0] == 0]
            label = self._continued(axis, stop, labels) or "".join(fitting[:1] * (len(fitting) == 1))
            yield Fold(
                parameter=axis.name,
                value=axis.value(stop.where),
                kind="Hopf" if stop.where in branches.hopfs else self._kind(axis, stop, stops),
                side="above" if stop.way < 0 else "below",
                label=label,
                description=profiles.described(0),
                levels=dict(zip(model.species, profiles.levels[0].tolist(), strict=True)),
            )

    def _at_value(self, axis: Axis, place: float) -> Tensor:
        return self.values.new_tensor([[*(self.model.parameters | {axis.name: axis.value(place)}).values()]])

    def _kind(self, axis: Axis, stop: _Stop, stops: Sequence[_Stop]) -> str:
        """A branch that is still stable where it ends has left the model's domain, or could not be followed."""
        level = [other for other in stops if other is not stop and abs(other.where - stop.where) < _SAME]
        if any(((other.end - stop.end) / self.scale).abs().max() < _MEETING for other in level):
            return "branch point"
        change = straight(self.field, self._at_value(axis, stop.place), self._at_value(axis, stop.where))
        both = change(self._integers([0, 0]), self.values.new_tensor([0, 1]))
        rates = torch.linalg.eigvals(both.jacobian(torch.stack([stop.start, stop.end])).nan_to_num(0, 0, 0))
        before, after = rates.real.amax(1).abs().tolist()
        return "fold" if after < _NEUTRAL * before or 0 < abs(stop.where - stop.place) < 0.01 else "end"

    def _continued(self, axis: Axis, stop: _Stop, labels: Mapping[str, Tensor]) -> str:
        """The name of the model's own state into which this one continues."""
        if not labels:
            return ""
        change = straight(self.field, self._at_value(axis, stop.place), self.values[None])
        (home,), reached = follow(change, stop.start[None], self._integers([0]))
        same = (name for name, x in labels.items() if separation(self.model.wrap(home, x), x, self.scale) < _SAME)
        return next(same, "") if reached == 1 else ""
