"""Formulas as sums of products, so that equal terms are seen to be equal however they are written."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from math import isfinite

from torchscape.expressions.graph import Expr, ordered
from torchscape.model.reactions.null_space import as_fraction

Product = frozenset[tuple[Expr, int]]  # factors with their powers
Sum = dict[Product, Fraction]
_MOST_TERMS = 64
_MOST_FACTORS = 32


def sums_of_products(roots: Sequence[Expr]) -> list[Sum]:
    """Each root multiplied out. What would grow long, or is no sum or product, stays whole as one factor."""
    sums: dict[Expr, Sum] = {}
    for node in ordered(roots):
        opened = _opened(node, [sums[arg] for arg in node.args])
        if opened is None or len(opened) > _MOST_TERMS or not all(map(_is_small, opened.items())):
            opened = _factor(node, 1)
        sums[node] = opened
    return [sums[root] for root in roots]


def _is_small(term: tuple[Product, Fraction]) -> bool:
    product, weight = term
    return len(product) <= _MOST_FACTORS and max(abs(weight.numerator), weight.denominator).bit_length() <= 256


def _factor(node: Expr, power: int) -> Sum:
    return {frozenset({(node, power)}): Fraction(1)}


def _opened(node: Expr, args: list[Sum]) -> Sum | None:
    match node.op:
        case "const" if isfinite(node.value):
            return {frozenset(): as_fraction(node.value)} if node.value else {}
        case "neg":
            return _added({}, args[0], -1)
        case "add" | "sub":
            return _added(args[0], args[1], 1 if node.op == "add" else -1)
        case "mul" if len(args[0]) * len(args[1]) <= _MOST_TERMS:
            return _multiplied(*args)
        case "div" if len(args[1]) == 1:
            ((product, weight),) = args[1].items()
            return _multiplied(args[0], {frozenset((factor, -power) for factor, power in product): 1 / weight})
        case "div":
            return _multiplied(args[0], _factor(node.args[1], -1))
    return None


def _added(first: Sum, second: Sum, sign: int) -> Sum:
    result = dict(first)
    for product, weight in second.items():
        result[product] = result.get(product, 0) + sign * weight
    return {product: weight for product, weight in result.items() if weight}


def _multiplied(first: Sum, second: Sum) -> Sum:
    result: Sum = {}
    for left, left_weight in first.items():
        for right, right_weight in second.items():
            powers = Counter(dict(left))
            powers.update(dict(right))
            product = frozenset(item for item in powers.items() if item[1])
            result[product] = result.get(product, 0) + left_weight * right_weight
    return {product: weight for product, weight in result.items() if weight}
