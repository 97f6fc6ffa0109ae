"""Torch code, run on numbers while an expression graph follows each operation."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchscape.expressions.graph import Expr, apply, const
from torchscape.model.tracing import ELEMENTWISE

# Beyond this, matrix products in torch beat compiling each term.
MOST_OPERATIONS = 4000
# Above this many variables only equations give a sparse Jacobian, which is worth so many operations for each.
LARGE, _MOST_FOR_A_VARIABLE = 250, 60
_NUMPY_NAMES = {"mul": "multiply", "div": "divide", "neg": "negative", "lt": "less", "le": "less_equal"}
_NUMPY_NAMES |= {"gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal", "pow": "power"}
_NUMPY_NAMES |= {"clamp_min": "maximum", "clamp_max": "minimum"}


class FasterInTorch(Exception):
    """The code is too large to gain from compiling."""


def most_operations(size: int) -> int:
    return MOST_OPERATIONS if size <= LARGE else _MOST_FOR_A_VARIABLE * size


def _clamp(x: Expr, min: Expr | None = None, max: Expr | None = None) -> Expr:
    x = apply("max", x, min) if min else x
    return apply("min", x, max) if max else x


def _softplus(x: Expr, beta: Any = 1, threshold: Any = 20) -> Expr:
    return apply("where", apply("lt", threshold, beta * x), x, apply("log", 1 + apply("exp", beta * x)) / beta)


_ELEMENTWISE: dict[str, Callable[..., Expr]] = {
    **ELEMENTWISE,
    **{name: ELEMENTWISE[other] for name, other in _NUMPY_NAMES.items()},
    "add": lambda x, y, alpha=1: x + alpha * y,
    "sub": lambda x, y, alpha=1: x - alpha * y,
    "rsub": lambda x, y, alpha=1: y - alpha * x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "relu": lambda x: apply("max", x, 0),
    "leaky_relu": lambda x, slope=0.01: apply("where", apply("lt", 0, x), x, slope * x),
    "silu": lambda x: x * ELEMENTWISE["expit"](x),
    "softplus": _softplus,
    "clamp": _clamp,
}
_LINEAR: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "mv", "dot", "bmm"), np.matmul),
    **dict.fromkeys(("addmm", "addmv"), lambda bias, a, b: bias + a @ b),
    "sum": lambda x, dim=None, keepdim=False: x.sum(tuple(dim) if dim else None, keepdims=keepdim),
    "mean": lambda x, dim=None, keepdim=False: _mean(x, _LINEAR["sum"](x, dim, keepdim)),
    "copy": lambda _, source, *__: source,
    "fill": lambda _, value: value,
    "zero": lambda _: const(0),
    **dict.fromkeys(("_to_copy", "clone"), lambda x, **_: x),
}
_REARRANGING = ("cat", "stack", "index", "index_select", "roll", "flip", "repeat", "diag_embed", "constant_pad_nd")


def _mean(terms: np.ndarray, sums: Any) -> Any:
    return sums * (np.size(sums) / terms.size)


def trace_torch(run: Callable[[], Tensor], inputs: Mapping[Tensor, list[Expr]], most: int) -> np.ndarray:
    """What `run` returns, as an array of `Expr`, given the graph of each entry of the tensors that it reads."""
    tracer = _Tracer(most)
    for tensor, nodes in inputs.items():
        tracer.write(tensor, np.array(nodes, dtype=object).reshape(tensor.shape))
    with torch.no_grad(), tracer:
        result = run()
    return tracer.read(result)


class _Tracer(TorchDispatchMode):
    """Graphs are kept by place in a tensor's storage, so views and writes in place need no rules."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._graphs: dict[int, tuple[Tensor, np.ndarray]] = {}  # holding the tensor keeps its address unique
        self._operations, self._most = 0, most

    def read(self, tensor: Tensor) -> np.ndarray:
        known = self._graphs.get(tensor.untyped_storage().data_ptr())
        if known is None:
            return np.asarray(np.frompyfunc(const, 1, 1)(np.array(tensor.tolist(), dtype=float)), dtype=object)
        return np.asarray(known[1][_places(tensor)], dtype=object)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in self._graphs:
            whole = tensor.detach().as_strided((storage.nbytes() // tensor.element_size(),), (1,), 0)
            self._graphs[storage.data_ptr()] = tensor, self.read(whole)
        self._graphs[storage.data_ptr()][1][_places(tensor)] = nodes

    def _follows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._graphs

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        aliases = func.is_view or name == "_unsafe_view"
        shape_only = name.startswith("new_") or name.endswith("_like")
        if aliases or shape_only or not any(map(self._follows, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        if torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        nodes = self._graph_of(func, name, args, kwargs)
        result = func(*args, **kwargs)
        self.write(result, nodes)
        return result

    def _graph_of(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in _REARRANGING:
            return self._rearranged(func, args, kwargs)
        if name not in _LINEAR and name not in _ELEMENTWISE:
            raise NotImplementedError(f"it uses {'a value to branch' if name == '_local_scalar_dense' else name}")
        sizes = [each.numel() for each in args if isinstance(each, Tensor)]
        products = args[-2].numel() * args[-1].shape[-1] if name.endswith("mm") else 0
        self._operations += max(products, *sizes) * (name not in ("_to_copy", "clone", "copy"))
        if self._operations > self._most:
            raise FasterInTorch
        args = tree_map_only(Tensor, self.read, args)
        if name in _LINEAR:
            result = _LINEAR[name](*args, **kwargs)
            return const(result) if isinstance(result, int | float) else result
        operands: list[Any] = [const(each) if isinstance(each, int | float) else each for each in args]
        return np.frompyfunc(functools.partial(_ELEMENTWISE[name], **kwargs), len(args), 1)(*operands)

    def _rearranged(self, func: Any, args: Any, kwargs: dict[str, Any]) -> np.ndarray:
        """Run the operation on the entries' numbers in a table, and look the result up."""
        table = [const(0)]

        def numbered(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point() and not self._follows(tensor):
                return tensor
            table.extend(self.read(tensor).flat)
            numbers = torch.arange(len(table) - tensor.numel(), len(table), dtype=torch.float64, device=tensor.device)
            return numbers.view(tensor.shape)

        numbers = func(*tree_map_only(Tensor, numbered, args), **kwargs)
        return np.array(table, dtype=object)[np.array(numbers.tolist(), dtype=int)]


def _places(tensor: Tensor) -> Any:
    steps = (index * stride for index, stride in zip(np.indices(tensor.shape), tensor.stride(), strict=True))
    return sum(steps, tensor.storage_offset())
