"""NumPy and plain Python code, run on symbols so that it leaves an expression graph.

Code that cannot run on symbols raises some error, and the caller then uses it as it is.
"""

import contextvars
import functools
import math
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from torchscape.expressions.functions import FUNCTIONS
from torchscape.expressions.graph import Expr, apply, const

_MOST_BRANCHES = 256
# By NumPy's names.
ELEMENTWISE: dict[str, Callable[..., Expr]] = {
    **{name: build for name, (count, build) in FUNCTIONS.items() if count > 0},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "expm1": lambda x: apply("exp", x) - 1,
    "log1p": lambda x: apply("log", 1 + x),
    "hypot": lambda x, y: apply("sqrt", x * x + y * y),
    "remainder": lambda x, y: x - y * apply("floor", x / y),
    "heaviside": lambda x, tie: apply("where", x, apply("lt", 0, x), tie),
    "less": functools.partial(apply, "lt"),
    "less_equal": functools.partial(apply, "le"),
    "greater": lambda x, y: apply("lt", y, x),
    "greater_equal": lambda x, y: apply("le", y, x),
    "equal": functools.partial(apply, "eq"),
    "not_equal": lambda x, y: 1 - apply("eq", x, y),
    "where": functools.partial(apply, "where"),
    "arctan2": FUNCTIONS["atan2"][1],
    "expit": FUNCTIONS["sigmoid"][1],
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("absolute", "fabs"), FUNCTIONS["abs"][1]),
    **dict.fromkeys(("minimum", "fmin", "bitwise_and"), FUNCTIONS["min"][1]),
    **dict.fromkeys(("maximum", "fmax", "bitwise_or"), FUNCTIONS["max"][1]),
}
_decisions: contextvars.ContextVar[dict[Expr, bool]] = contextvars.ContextVar("decisions")


class _Undecided(BaseException):
    """The code branched on a condition. It is no Exception, so that the code's own handlers let it pass."""


class Symbol(NDArrayOperatorsMixin):
    """A number that is not known yet."""

    def __init__(self, node: Expr) -> None:
        self.node = node

    def __bool__(self) -> bool:
        if self.node.op == "const":
            return bool(self.node.value)
        if self.node not in _decisions.get():
            raise _Undecided(self.node)
        return _decisions.get()[self.node]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method == "__call__" and ufunc.__name__ != "matmul" and not options:
            result = _elementwise(ufunc.__name__, *inputs)
        else:
            result = getattr(ufunc, method)(*(np.asarray(each, dtype=object) for each in inputs), **options)
            result = result.view(Symbols) if isinstance(result, np.ndarray) else result
        if not out or isinstance(out[0], Symbol):  # x += y makes a new number, as it does of a float
            return result
        out[0][...] = result
        return out[0]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in ELEMENTWISE:
            raise AttributeError(f"{name} cannot be traced")
        return functools.partial(_elementwise, name, self)  # NumPy looks for x.exp() in an array of objects


class Symbols(np.ndarray):
    __array_ufunc__ = Symbol.__array_ufunc__

    def astype(self, *_: Any, **__: Any) -> Any:
        return self.copy()


def _elementwise(name: str, *inputs: Any) -> Any:
    def one(*items: Any) -> Any:
        node = ELEMENTWISE[name](*map(_node, items))
        return node.value if node.op == "const" else Symbol(node)

    result = np.frompyfunc(one, len(inputs), 1)(*(np.asarray(each, dtype=object) for each in inputs))
    return result.view(Symbols) if isinstance(result, np.ndarray) else result


def _node(item: Any) -> Expr:
    item = item.item() if isinstance(item, np.ndarray) else item
    return item.node if isinstance(item, Symbol) else const(item)


def symbols(nodes: list[Expr]) -> Symbols:
    return np.array(list(map(Symbol, nodes)), dtype=object).view(Symbols)


def trace(run: Callable[[], Any]) -> np.ndarray:
    """What `run` returns, as an array of `Expr`. It is run once for each way through its branches."""
    runs = iter(range(_MOST_BRANCHES))

    def explore(decisions: dict[Expr, bool]) -> np.ndarray:
        if next(runs, None) is None:
            raise NotImplementedError("it has too many branches")
        token = _decisions.set(decisions)
        try:
            return np.asarray(np.frompyfunc(_node, 1, 1)(np.asarray(run(), dtype=object)), dtype=object)
        except _Undecided as branch:
            (condition,) = branch.args
        finally:
            _decisions.reset(token)
        ways = [explore(decisions | {condition: way}) for way in (True, False)]
        return np.asarray(np.frompyfunc(functools.partial(apply, "where", condition), 2, 1)(*ways), dtype=object)

    return explore({})


def on_symbols(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """A copy of a function that sees a NumPy and a `math` which take symbols. The function itself is not touched."""
    seen = {} if seen is None else seen
    if id(value) in _STAND_INS or id(value) in seen:
        return _STAND_INS.get(id(value)) or seen[id(value)]
    if isinstance(value, types.MethodType):
        return types.MethodType(on_symbols(value.__func__, seen), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(on_symbols(value.func, seen), *value.args, **value.keywords)
    if not isinstance(value, types.FunctionType) or str(value.__module__).startswith(("numpy", "scipy")):
        return value
    names = {"float": lambda x: x, "max": _extreme("max"), "min": _extreme("min"), **value.__globals__}
    cells = tuple(types.CellType() for _ in value.__closure__ or ())
    twin = seen[id(value)] = types.FunctionType(value.__code__, names, value.__name__, value.__defaults__, cells)
    twin.__kwdefaults__ = value.__kwdefaults__
    for cell, own in zip(cells, value.__closure__ or (), strict=True):
        cell.cell_contents = on_symbols(own.cell_contents, seen)
    names |= {name: on_symbols(names[name], seen) for name in _names_in(value.__code__) & value.__globals__.keys()}
    return twin


def _names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)))


def _extreme(name: str) -> Callable[..., Any]:
    def extreme(*items: Any) -> Any:
        items = items if len(items) > 1 else tuple(items[0])
        if not any(isinstance(item, Symbol) for item in items):
            return {"max": max, "min": min}[name](items)
        return functools.reduce(functools.partial(_elementwise, f"{name}imum"), items)

    return extreme


def _array_maker(make: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Arrays of floats become arrays of objects, into which symbols can be written."""

    def stand_in(*args: Any, dtype: Any = None, **options: Any) -> np.ndarray:
        whole = dtype is not None and not isinstance(dtype, types.FunctionType) and np.dtype(dtype).kind in "biu"
        made = make(*args, **options, **({"dtype": dtype} if whole else {}))
        return made if made.dtype.kind in "biu" else made.astype(object, copy=False).view(Symbols)

    return stand_in


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        return _STAND_INS.get(id(value), value)


_MAKERS = "array asarray atleast_1d copy zeros ones empty full zeros_like ones_like empty_like concatenate hstack stack"
_STAND_INS: dict[int, Any] = {
    id(np): _Module(np),
    id(math): _Module(math),
    id(np.where): functools.partial(_elementwise, "where"),
    id(np.clip): lambda x, low, high: np.minimum(
        np.maximum(x, -math.inf if low is None else low), math.inf if high is None else high
    ),
    **{id(getattr(np, name)): _array_maker(getattr(np, name)) for name in _MAKERS.split()},
    **{
        id(getattr(math, name)): functools.partial(_elementwise, name)
        for name in ELEMENTWISE.keys() & set(dir(math)) - {"remainder"}
    },
}
