"""What the action solver takes and returns."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, ClassVar, Final, Literal, NamedTuple, TypedDict, get_args

from torch import Tensor

from torchscape.common.display import Row, ShownAsTable, brief, with_species
from torchscape.errors import InputError, check_count, suggestion

Optimizer = Literal["auto", "lbfgs", "newton", "adam"]
Scheme = Literal["adaptive", "paper"]


class Status(StrEnum):
    """How far an action can be trusted. Each member equals the word that is saved."""

    CONVERGED = "converged"  #: its error is within the tolerance
    RELAYED = "relayed"  #: it has converged, on a path that passes the basins of other attractors
    UNCONVERGED = "unconverged"  #: the reason says why, what to try, and whether it is an upper bound

    def __repr__(self) -> str:
        return repr(self.value)


CONVERGED: Final = Status.CONVERGED
RELAYED: Final = Status.RELAYED
UNCONVERGED: Final = Status.UNCONVERGED


class SolverOptions(TypedDict, total=False):
    """The fields of `Solver`, as the keywords that public functions take. None leaves the default.

    Keyword Args:
        tolerance: The relative error that a converged action may have; by default 1e-4.
        optimizer: "auto" uses Newton for few variables, and L-BFGS with Newton to fall back on for many.
        starts: How many first paths to try for each pair of ends; by default 4. The lowest action wins.
        effort: How many times the usual number of candidates the search for routes tries.
        max_elements: The finest mesh, in spectral elements; by default 1,024.
        scheme: "adaptive", or "paper" for the pre-point sum of Tang et al.
        steps: How many equal steps the paper's scheme takes; by default 100.
        duration: The time that those steps span; by default 20.
    """

    tolerance: float | None
    optimizer: Optimizer | None
    starts: int | None
    effort: float | None
    max_elements: int | None
    scheme: Scheme | None
    steps: int | None
    duration: float | None


@dataclass(frozen=True)
class Solver:
    """The options that a landscape was solved with. `landscape` describes them."""

    tolerance: float = 1e-4
    optimizer: Optimizer = "auto"
    starts: int = 4
    max_elements: int = 1024
    scheme: Scheme = "adaptive"
    steps: int = 100
    duration: float = 20.0
    effort: float = 1.0

    @classmethod
    def of(cls, options: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Solver:
        """From keyword options, then a model file's defaults for those that are left out or None."""
        names = [field.name for field in fields(cls)]
        for name in options.keys() - names:
            raise InputError(f"Unknown option {name!r}.{suggestion(name, names)} The solver takes {', '.join(names)}.")
        given = [*(defaults or {}).items(), *options.items()]
        return cls(**{name: value for name, value in given if name in names and value is not None})

    def __post_init__(self) -> None:
        for name, choices in (("optimizer", get_args(Optimizer)), ("scheme", get_args(Scheme))):
            value = getattr(self, name)
            if value not in choices:
                hint = suggestion(str(value), choices)
                raise InputError(f"Unknown {name} {value!r}.{hint} Choose from {', '.join(choices)}.")
        for name, least in (("starts", 1), ("max_elements", 16), ("steps", 2)):
            check_count(getattr(self, name), name, least)
        if not isinstance(self.tolerance, int | float) or not 1e-10 <= self.tolerance <= 0.1:
            raise InputError(f"tolerance must lie between 1e-10 and 0.1, not {self.tolerance!r}.")
        for name in ("duration", "effort"):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not 0 < value < float("inf"):
                raise InputError(f"{name} must be a positive number, not {value!r}.")


@dataclass(frozen=True)
class Path(ShownAsTable):
    """One path, sampled at K points. Both ends are samples; K differs from path to path.

    The integral of g along the path is sum(weight * g). The two ends have no weight, and all other samples
    are Gauss points of the mesh.
    """

    t: Tensor  #: (K,)
    x: Tensor  #: (K, N)
    momentum: Tensor  #: (K, N) D^-1 (x' - f) / 2, which is grad phi on a path out of an attractor
    action: Tensor  #: (K,) the action spent so far
    weight: Tensor  #: (K,)

    def __repr__(self) -> str:
        return f"Path({len(self.t)} points, action={float(self.action[-1]):.6g})"

    def table(self, names: Sequence[str] | None = None) -> list[Row]:
        """A row for each sample. Its coordinates are x1 to xN, unless `names` gives the model's variables."""
        names, columns = names or [f"x{i + 1}" for i in range(self.x.shape[1])], (self.t, self.action, self.x)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [with_species({"t": t, "action": action}, names, x) for t, action, x in rows]


@dataclass(frozen=True)
class Route:
    """A polyline on which a descent of the search for routes ended. A dear one may be a detour of a cheaper one."""

    action: float  #: of the polyline, on a fine rule: an upper bound for this route
    hits: int  #: how many independent candidates ended here
    x: Tensor  #: (K, N) the polyline
    pushed: tuple[str, ...] = ()  #: the variables that the noise works on most, in the order of time

    def __repr__(self) -> str:
        return brief(self)


class ItoFactor(NamedTuple):
    """The fields of a `Barrier` that are computed together, when one of them is first read."""

    log_ito_prefactor: float | None = None
    ito_error: float = math.inf
    ito_reason: str = ""


class _OnDemand:
    """A field that holds its value, or a function that gives the whole `ItoFactor`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, barrier: Barrier | None, owner: type) -> Any:
        held = (vars(barrier) if barrier else {}).get(self.name, ItoFactor._field_defaults[self.name])
        return getattr(held(), self.name) if callable(held) else held

    def __set__(self, barrier: Barrier, value: Any) -> None:
        vars(barrier)[self.name] = value


def _on_demand() -> Any:
    return _OnDemand()


@dataclass(frozen=True)
class Barrier:
    """The least action from the attractor `source` to a saddle, beyond which lies `target`."""

    source: str
    saddle: str | None  #: None in a barrier table
    target: str | None  #: None where the far side of the saddle reaches no known attractor
    action: float  #: NaN only where no path of finite action was found
    error: float  #: absolute; infinite where there is no estimate
    status: Status
    reason: str = ""  #: why it is unconverged, and what to try
    via: tuple[str, ...] = ()  #: the other attractors that a relayed path passes
    path: Path | None = None
    #: ln of the factor before exp(-action / eps) in the A-type rate; None where it is not defined
    log_prefactor: float | None = None
    #: the same in the Ito rate, computed when it is first read; None where `ito_reason` says why
    log_ito_prefactor: float | None = _on_demand()
    routes: int = 1  #: how many different paths were seen to share this action, as mirror images do
    candidates: int = 0  #: how many the search for routes tried; zero where it did not run
    hits: int = 0  #: how many independent ones reached the best route
    alternatives: tuple[Route, ...] = ()  #: the distinct routes that were found, the best first
    pushed: tuple[str, ...] = ()  #: the variables that the noise works on most along `path`, in the order of time
    # The source lacks a species that nothing can make, so this way is shut. `action` is the limit from beside it.
    blocked: bool = False
    ito_error: float = _on_demand()  #: of `log_ito_prefactor`, so the relative error of the prefactor
    ito_reason: str = _on_demand()  #: why there is no Ito prefactor
    columns: ClassVar = ("source", "saddle", "target", "action", "error", "status")

    def __repr__(self) -> str:
        return brief(self)

    def __post_init__(self) -> None:
        vars(self)["status"] = Status(self.status)  # a saved folder gives the word

    def with_ito(self, factor: ItoFactor | Callable[[], ItoFactor]) -> Barrier:
        """A copy with this Ito prefactor, or with the function that computes it."""
        changed = copy.copy(self)
        vars(changed).update(dict.fromkeys(ItoFactor._fields, factor) if callable(factor) else factor._asdict())
        return changed

    @property
    def ito_on_demand(self) -> bool:
        """Whether the Ito prefactor comes from the model when it is read, and so need not be saved."""
        return callable(vars(self).get("log_ito_prefactor"))
