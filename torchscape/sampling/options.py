"""Checks of the arguments of `simulate` and `validate`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import as_choice, as_range, unknown
from torchscape.potential.data import LandscapeData, State
from torchscape.sampling.integrator import INTERPRETATIONS, ITO, Interpretation, Scheme
from torchscape.sampling.plan import Binning

MOST_RARITY = 300  # barrier over eps, beyond which the weights of walkers leave the range of floats
_MOST_CELLS = 2**20
_DEFAULT_HISTOGRAMS = 4


class SimulationOptions(TypedDict, total=False):
    """The keywords that `simulate` and `simulate_sharded` share. None leaves the default.

    Keyword Args:
        interpretation: "a-type" (the default), "ito" or "stratonovich". A-type needs Q, and raises `InputError`
            where none can be found. Stratonovich takes the Cholesky factor of D as G. Jumps have only one.
        start: The label or id of a state; one point (N,); or several (P, N), which the walkers take in turn. By
            default, the attractors.
        walkers: How many to simulate at each eps; by default 10,000.
        time: For each walker, with the burn-in. Both come by default from the relaxation and mixing times.
        dt: The step. By default one is chosen for each eps that biases means and variances by about 1% or less.
        burn_in: Statistics are averages over the time after it.
        scheme: "euler" is Euler-Maruyama, the default with a given dt. "heun" averages the drift over the step,
            and is the default without.
            Jumps take "gillespie", which is exact, or "tau-leap", the default where all counts are large.
        histograms: Names of variables, or pairs of names. By default both of two variables, or each of the first four.
        bins: Along each axis of a histogram; by default 64.
        ranges: (low, high) of the histograms by name, where the model's bounds will not do.
        basins: Whether to track occupancies, transitions and first passages. By default they are tracked unless
            a model comes with start, time and dt, which need no search for attractors.
        nonnegative: Whether walkers are reflected at zero. By default they are in a model of concentrations.
        seed: Of the noise.
    """

    interpretation: Interpretation | None
    start: ArrayLike | str | None
    walkers: int | None
    time: float | None
    dt: float | None
    burn_in: float | None
    scheme: Scheme | None
    histograms: Sequence[str | Sequence[str]] | None
    bins: int | None
    ranges: Mapping[str, Sequence[float]] | None
    basins: bool | None
    nonnegative: bool | None
    seed: int | None


def as_option(value: Any, choices: Sequence[str], what: str) -> str | None:
    return None if value is None else as_choice(value, choices, what)


def interpretation_for(model: Model, asked: str | None) -> tuple[Any, tuple[str, ...]]:
    """The caller's choice or else the model file's, and a note where it has no effect."""
    asked = as_option(asked, INTERPRETATIONS, "interpretation") or model.defaults.get("interpretation")
    if model.noise != "jumps":
        return asked, ()
    return ITO, () if asked in (None, ITO) else (f"Jumps have one interpretation, so {asked} has no effect.",)


def as_positive(value: Any, name: str, *, allow_zero: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (0 < number < math.inf or allow_zero and number == 0):
        raise InputError(
            f"{name} must be a finite number {'of zero or more' if allow_zero else 'above zero'}, not {value!r}."
        )
    return number


def as_count(value: Any, name: str, most: int) -> int:
    number = as_positive(value, name)
    if not number.is_integer() or number > most:
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    return int(number)


def state_named(land: LandscapeData, name: str) -> State:
    """By its label or its id, in any case where that leaves no doubt."""
    states = {state.id: state for state in land.states} | {state.label: state for state in land.states}
    alike = {state.id: state for key, state in states.items() if key.casefold() == str(name).strip().casefold()}
    if name not in states and len(alike) != 1:
        raise unknown("state", str(name), list(states))
    return states.get(name) or next(iter(alike.values()))


def points_of(land: LandscapeData, state: State) -> Tensor:
    """(K, N) on the CPU: a stable point, or points at equal steps of time round a cycle."""
    assert land.skeleton and state.x is not None
    return next((cycle.x for cycle in land.skeleton.cycles if cycle.id == state.id), state.x[None]).detach().cpu()


def as_grids(model: Model, histograms: Any, bins: Any, ranges: Any) -> tuple[Binning, ...]:
    def position(name: Any) -> int:
        if name not in model.variables:
            raise unknown("variable", str(name), model.variables)
        return model.variables.index(name)

    if not isinstance(ranges or {}, Mapping):
        raise InputError(f"ranges maps names to (low, high), such as {{{model.variables[0]!r}: (0, 1)}}.")
    spans = model.bounds.tolist()
    for name, span in (ranges or {}).items():
        spans[position(name)] = as_range(span)
    if histograms is None:
        histograms = [model.variables] if model.size == 2 else model.variables[:_DEFAULT_HISTOGRAMS]
    bins, grids = as_count(bins, "bins", _MOST_CELLS), []
    for names in histograms if isinstance(histograms, list | tuple) else [histograms]:
        axes = tuple(map(position, names if isinstance(names, list | tuple) else [names]))
        if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
            raise InputError(f"A histogram is over one variable or two different ones, not {names!r}.")
        grids.append(Binning(axes, tuple(spans[i][0] for i in axes), tuple(spans[i][1] for i in axes), bins))
    if sum(math.prod(grid.shape) for grid in grids) > _MOST_CELLS:
        raise InputError(f"The histograms have more than {_MOST_CELLS:,} bins in all. Use fewer bins or histograms.")
    return tuple(grids)
