"""Small changes of a few parameters that make a chosen state the deepest.

The unknowns are the logarithms of the factors on the parameters, and the size of a change is the sum of their
absolute values. Each step solves the linear programme that the sensitivities give, and then the landscape again.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linprog

from torchscape.action.trees import lowest_exits
from torchscape.common import deadline
from torchscape.common.arguments import Progress, quiet
from torchscape.common.text import listed
from torchscape.dynamics.continuation import follow, separation, straight
from torchscape.errors import InputError, check_count
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.potential.weights import with_named_parameters
from torchscape.sampling.options import state_named
from torchscape.sweeps.family import named_parameters
from torchscape.sweeps.measured import measure_sets
from torchscape.sweeps.steer_result import Intervention, Steering

_MOST_SOLVES, _FIRST_RADIUS = 10, math.log(2)
_MARGIN = 0.05  # of the target's height or its lowest barrier, whichever is larger
_CLOSE_ENOUGH = 0.1  # a change that cannot shrink by this share of its size is final
_SAME_POINT, _SAME_CYCLE = 1e-4, 0.25


def steer(
    land: Landscape,
    to: str,
    using: Sequence[str] | None = None,
    *,
    alternatives: int = 3,
    most: int = 3,
    fold: float = 10.0,
    margin: float | None = None,
    measure: bool = False,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Steering:
    """Find changes of parameters that make a state the deepest. The list is empty if none was found.

    Args:
        land: The landscape of a model with named parameters.
        to: The label or the id of the state.
        using: The parameters that may change, by name or by patterns such as `*.production`. By default, all.
        alternatives: How many to look for. They come smallest first, and each is verified by a fresh solve.
        most: How many parameters one alternative may change.
        fold: The largest factor by which a parameter may rise or fall.
        margin: How far below every other state the target must lie, in units of the potential.
        measure: Whether Ito walkers measure the target's share, before and after, at the landscape's eps.
        time_limit: Seconds after which the alternatives that are verified by then are returned.

    >>> land = ts.landscape(ts.load("toggle", {"a": 5.5}))
    >>> ts.steer(land, to="v high", using=["a"])[0].changes["a"] < 5
    True
    """
    if not isinstance(land, Landscape) or land.model is None:
        raise InputError("steer needs the landscape of a model: steer(landscape(model), to=STATE).")
    check_count(alternatives, "alternatives")
    check_count(most, "most")
    for name, value, floor in (("fold", fold, 1), ("margin", 1 if margin is None else margin, 0)):
        if not isinstance(value, int | float) or not floor < value < math.inf:
            raise InputError(f"{name} must be a number above {floor}, not {value!r}.")
    if (model := with_named_parameters(land.model, "steer")) is not land.model:
        land = dataclasses.replace(land, model=model)
    asked = named_parameters(model, using)
    names = [name for name in asked if model.parameters[name]]
    zeros = f"Left as they are, because zero has no multiples: {listed([name for name in asked if name not in names])}."
    if not names:
        raise InputError(f"{zeros} Give them a value with --set first.")
    target = state_named(land, to).id
    result = Steering(land, target, notes=[zeros] * (len(names) < len(asked)))
    if not land.complete:
        result.problems.append("The landscape is incomplete, so which state is the deepest is in doubt.")
    start = _Trial(np.zeros(len(names)), land, {state.id: state.id for state in land.states}, target)
    label = next(state.label for state in land.states if state.id == target)
    if math.isnan(start.lead):
        result.problems.append(f"Not every state can reach every other, so {label} has no depth to compare.")
        return result
    result.margin = margin or _MARGIN * max(-start.lead, lowest_exits(land.barriers).get(target, 0))
    if start.lead >= result.margin:
        result.notes.append(f"{label} is already the deepest state.")
        result.append(Intervention({}, 0.0, start.lead, start.ids, land))
        return result
    search = _Search(start, names, math.log(fold), result.margin, progress)
    with deadline.within(time_limit):
        for support in search.supports(alternatives, most):
            if len(result) >= alternatives or deadline.expired():
                break
            result.tried.append([names[j] for j in support])
            found = search.minimise(support)
            if found and all(found.changes.keys() != other.changes.keys() for other in result):
                result.append(found)
        if deadline.expired() and len(result) < alternatives:
            result.problems.append("The time limit cut the search short, so there may be other or smaller changes.")
        result.sort(key=lambda each: each.size)
        if measure and result:
            progress("Measuring the shares with walkers")
            _confirm(result)
    if not result:
        tried = listed([" with ".join(each) for each in result.tried]) or "nothing, since no parameter moves its depth"
        result.problems.append(
            f"No change was found that makes {label} the deepest, within a factor of {fold:g}. Tried: {tried}."
        )
    return result


def _confirm(result: Steering) -> None:
    """The deepest state is the fullest only at weak noise. Walkers say whether it is at the user's."""
    eps, lands = result.before.eps, [result.before, *(each.landscape for each in result)]
    targets = [result.target, *(each.ids[result.target] for each in result)]
    for rank, (land, target, found) in enumerate(zip(lands, targets, measure_sets(lands, eps), strict=True)):
        shares, errors = (np.array([state[name] for state in found.states], float) for name in ("share", "share_error"))
        own = [state.id for state in land.states].index(target)
        measured = tuple(zip(shares[own].tolist(), errors[own].tolist(), strict=True))
        result.problems += [f"{f'Alternative {rank}' if rank else 'Before'}: {problem}" for problem in found.problems]
        if not rank:
            result.shares = measured
            continue
        result[rank - 1] = dataclasses.replace(result[rank - 1], shares=measured)
        lead = np.delete(shares[own] - shares - 2 * (errors[own] + errors), own, 0).min(0, initial=1)
        if doubtful := [f"{level:g}" for level, ahead in zip(eps, lead, strict=True) if not ahead > 0]:
            result.notes.append(
                f"At eps = {listed(doubtful)}, walkers do not confirm that alternative {rank} makes {result.label} the "
                "fullest state. Ask for a larger margin."
            )


@dataclass(frozen=True)
class _Trial:
    shifts: np.ndarray  # ln of the factor on each parameter
    land: Landscape
    ids: dict[str, str]  # the id here of each first state that still exists
    first_id: str  # of the target

    @property
    def size(self) -> float:
        return float(np.abs(self.shifts).sum())

    @property
    def is_target(self) -> np.ndarray:
        return np.array([state.id == self.ids.get(self.first_id) for state in self.land.states], dtype=bool)

    @property
    def leads(self) -> np.ndarray:
        """How far each other state lies above the target."""
        potentials = np.array([state.potential for state in self.land.states], dtype=float)
        return potentials[~self.is_target] - potentials[self.is_target]

    @property
    def lead(self) -> float:
        """NaN where the target is gone or has no potential, and infinite where it is the only state."""
        return float(self.leads.min(initial=math.inf)) if self.is_target.any() else math.nan

    def slopes(self, names: Sequence[str]) -> np.ndarray:
        """d leads / d shifts."""
        found = self.land.sensitivities()
        scaled = (found.potentials * found.values).nan_to_num(0.0).cpu().numpy()
        scaled = scaled[:, [found.parameters.index(name) for name in names]]
        return scaled[~self.is_target] - scaled[self.is_target]


class _Search:
    def __init__(self, start: _Trial, names: list[str], reach: float, margin: float, progress: Progress) -> None:
        assert start.land.model
        self.start, self.names, self.reach, self.margin, self.progress = start, names, reach, margin, progress
        self.model: Model = start.land.model
        self.first_slopes = start.slopes(names)

    def supports(self, wanted: int, most: int) -> Iterator[list[int]]:
        """Sets of parameters, the most promising first: the best set, single ones, then the best of those together."""

        def promise(j: int) -> tuple[float, float]:
            shifts, shortfall = self._programme(self.start, self.first_slopes, [j], self.reach)
            return round(shortfall / self.margin, 6), np.abs(shifts).sum()

        moving = np.flatnonzero(np.abs(self.first_slopes).max(0) > 1e-6 * self.margin).tolist()
        if not moving:
            return
        promises = {j: promise(j) for j in moving}
        singles = sorted((j for j in moving if promises[j][1] > 0), key=promises.__getitem__)
        joint = self._programme(self.start, self.first_slopes, moving, self.reach)[0]
        best = [int(j) for j in np.argsort(-np.abs(joint))[:most] if joint[j]]
        groups = (singles[:count] for count in range(2, most + 1))
        sets = itertools.chain([best], ([j] for j in singles[: 2 * wanted]), groups)
        yield from map(list, dict.fromkeys(tuple(sorted(each)) for each in sets if each))

    def minimise(self, support: list[int]) -> Intervention | None:
        here, slopes, radius = self.start, self.first_slopes, _FIRST_RADIUS
        best: _Trial | None = None
        for _ in range(_MOST_SOLVES):
            shifts, _ = self._programme(here, slopes, support, radius)
            step = np.abs(shifts - here.shifts).max()
            if step < 1e-4 or deadline.expired() or best and np.abs(shifts).sum() > (1 - _CLOSE_ENOUGH) * best.size:
                break
            trial = self._solve(here, shifts, fresh=False)
            if trial.lead >= self.margin:
                best = trial
            if not math.isfinite(trial.lead) or trial.lead < min(here.lead, 0):
                radius = step / 2
            else:
                here, slopes, radius = trial, trial.slopes(self.names), max(radius, min(1.5 * step, self.reach))
        if best is None or deadline.expired():
            return None
        final = self._solve(best, best.shifts, fresh=True)
        sound = final.land.complete or not self.start.land.complete
        if deadline.expired() or not (sound and final.lead >= self.margin / 2):
            return None
        return Intervention(self._changes(final.shifts), final.size, final.lead, final.ids, final.land)

    def _programme(
        self, here: _Trial, slopes: np.ndarray, support: list[int], radius: float
    ) -> tuple[np.ndarray, float]:
        """The smallest shifts near those of `here` that give the margin to first order, and how far they fall short."""
        now, matrix, count = here.shifts[support], slopes[:, support] / self.margin, len(support)
        low, high = np.maximum(now - radius, -self.reach), np.minimum(now + radius, self.reach)
        # Rises, falls and the shortfall. Aiming a little past the margin saves the last small steps.
        solved = linprog(
            np.r_[np.ones(2 * count), 1e4],
            A_ub=np.c_[-matrix, matrix, -np.ones(len(matrix))],
            b_ub=here.leads / self.margin - matrix @ now - 1.3,
            bounds=[*np.c_[low, high].clip(min=0), *np.c_[-high, -low].clip(min=0), (0, None)],
        )
        shifts = here.shifts.copy()
        if not solved.success:
            return shifts, math.inf
        shifts[support] = solved.x[:count] - solved.x[count:-1]
        return shifts, solved.x[-1] * self.margin

    def _changes(self, shifts: np.ndarray) -> dict[str, float]:
        """Rounded, so that what is printed is what was verified."""
        moved = ((name, shift) for name, shift in zip(self.names, shifts, strict=True) if abs(shift) > 1e-9)
        return {
            name: float(f"{self.model.parameters[name] * math.exp(shift):.{4 if abs(shift) > 0.02 else 8}g}")
            for name, shift in moved
        }

    def _solve(self, origin: _Trial, shifts: np.ndarray, *, fresh: bool) -> _Trial:
        changes, before = self._changes(shifts), origin.land
        assert before.model and before.skeleton
        said = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
        self.progress(f"{'Verifying' if fresh else 'Trying'} {said}")
        points, sets = before.skeleton.points, (before.model.parameters, self.model.parameters | changes)
        old, new = (points.x.new_tensor([*values.values()]).expand(len(points), -1) for values in sets)
        change = straight(field_for(before.model, before.device), old, new)
        x, reached = follow(change, points.x[points.stable], points.index[points.stable])
        model = _holding(self.model.with_parameters(changes), x[reached == 1].cpu())
        first = self.start.land
        options = dataclasses.asdict(first.solver)
        land = landscape(
            model, eps=first.eps, device=first.placement, seed=first.seed, near=None if fresh else before, **options
        )
        places = {points.ids[row]: x[row] for row in points.stable if reached[row] == 1}
        places |= {state.id: state.x for state in before.states if state.kind == "cycle" and state.x is not None}
        onward = {id: match for id, place in places.items() if (match := _match(land, id, place))}
        return _Trial(
            shifts, land, {id: onward[own] for id, own in origin.ids.items() if own in onward}, origin.first_id
        )


def _holding(model: Model, x: torch.Tensor) -> Model:
    """The model, with its box widened to the states that have moved out of it."""
    low, high = model.bounds.unbind(1)
    least, greatest = torch.cat([x, model.bounds.T]).aminmax(dim=0)
    wider = torch.stack([low + 1.2 * (least - low), high + 1.2 * (greatest - high)], 1)
    return model.replaced(bounds=torch.where(model.period[:, None] > 0, model.bounds, wider))


def _match(land: Landscape, id: str, place: torch.Tensor) -> str | None:
    """The state that a continued point has reached, or the cycle nearest to an earlier one."""
    assert land.model
    scale, is_point = land.model.scale.to(place), id.startswith("A")
    gaps = {}
    for state in land.states:
        if state.x is not None and state.id[0] == id[0]:
            x = land.model.wrap(state.x, place)
            gaps[state.id] = float(separation(x, place, scale) if is_point else ((x - place) / scale).abs().max())
    nearest = min(gaps, key=gaps.__getitem__, default=None)
    return nearest if nearest and gaps[nearest] < (_SAME_POINT if is_point else _SAME_CYCLE) else None
