"""What a generated kernel computes, independent of the target that it is printed for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchscape.expressions.graph import ZERO, Expr, apply, rewrite

LARGEST_UNROLLED_POWER = 64


class Sets(NamedTuple):
    """Parameters that differ between the rows of a launch. It is quickest where the rows of a set are adjacent."""

    values: Tensor  # (S, P)
    owner: Tensor | None  # (M,) the set of each row; None where all have the first

    @classmethod
    def of(cls, parameters: Tensor | Sets) -> Sets:
        return parameters if isinstance(parameters, Sets) else cls(parameters.contiguous(), None)


# A compiled program: (parameters, *inputs of shape (M, width)) -> one (M, *shape) tensor for each output.
Kernel = Callable[..., list[Tensor]]


@dataclass(frozen=True)
class Output:
    """An array for each point: its shape, and its non-zero entries by flat position."""

    shape: tuple[int, ...]
    entries: dict[int, Expr]

    @classmethod
    def vector(cls, entries: Sequence[Expr] | Mapping[int, Expr], size: int) -> Output:
        pairs = entries.items() if isinstance(entries, Mapping) else enumerate(entries)
        return cls((size,), {i: entry for i, entry in pairs if entry is not ZERO})

    @classmethod
    def matrix(cls, entries: Mapping[tuple[int, int], Expr], size: int) -> Output:
        return cls((size, size), {i * size + j: entry for (i, j), entry in entries.items() if entry is not ZERO})

    @property
    def width(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Program:
    """A pointwise map. `inputs` gives the width of each per-point group; parameters are (P,), or `Sets`."""

    inputs: dict[str, int]
    outputs: tuple[Output, ...]

    @property
    def roots(self) -> list[Expr]:
        return [entry for output in self.outputs for entry in output.entries.values()]


def unroll_powers(roots: Sequence[Expr]) -> list[Expr]:
    """Rewrite small whole and half powers as products and square roots, which vectorise."""
    return rewrite(roots, {"pow": _unrolled})


def unrolls(power: Expr) -> bool:
    return power.op == "const" and abs(power.value) <= LARGEST_UNROLLED_POWER and (2 * power.value).is_integer()


def _unrolled(base: Expr, power: Expr) -> Expr:
    if not unrolls(power):
        return base**power
    exponent = power.value
    product = _whole_power(base, int(abs(exponent))) * (1 if exponent.is_integer() else apply("sqrt", base))
    return product if exponent > 0 else 1 / product


def _whole_power(base: Expr, exponent: int) -> Expr:
    if exponent < 2:
        return base**exponent
    half = _whole_power(base, exponent // 2)
    return half * half * base ** (exponent % 2)
