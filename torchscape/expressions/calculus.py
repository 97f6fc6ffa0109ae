"""Derivatives of expression graphs, by reverse accumulation."""

from collections.abc import Mapping, Sequence

from torchscape.expressions.graph import ONE, VARIABLES, ZERO, Expr, apply, ordered, total

Matrix = Mapping[tuple[int, int], Expr]


def gradient(root: Expr, group: str = VARIABLES) -> dict[int, Expr]:
    """The non-zero derivatives of an expression by the inputs of a group, keyed by position."""
    nodes = ordered([root])
    active: set[Expr] = set()
    for node in nodes:
        if node.op == "input" and node.value[0] == group or any(arg in active for arg in node.args):
            active.add(node)
    adjoint = {root: ONE}
    for node in reversed(nodes):
        weight = adjoint.get(node, ZERO)
        if weight is not ZERO:
            for which, arg in enumerate(node.args):
                if arg in active:
                    adjoint[arg] = adjoint.get(arg, ZERO) + _pull_back(node, which, weight)
    found = {node.value[1]: adjoint.get(node, ZERO) for node in active if node.op == "input"}
    return {position: found[position] for position in sorted(found) if found[position] is not ZERO}


def jacobian(rows: Sequence[Expr], group: str = VARIABLES) -> dict[tuple[int, int], Expr]:
    """The non-zero entries d rows[i] / d input j."""
    return {(i, j): entry for i, row in enumerate(rows) for j, entry in gradient(row, group).items()}


def divergence(upper: Matrix, size: int, *, antisymmetric: bool = False) -> list[Expr]:
    """div(M)_i = sum over j of d M_ij / d x_j, for a matrix given by one triangle."""
    terms: list[list[Expr]] = [[] for _ in range(size)]
    for (i, j), entry in upper.items():
        slopes = gradient(entry)
        terms[i].append(slopes.get(j, ZERO))
        if i != j:
            terms[j].append(-slopes.get(i, ZERO) if antisymmetric else slopes.get(i, ZERO))
    return [total(row) for row in terms]


def stratonovich_drift(rows: Sequence[Mapping[int, Expr]]) -> list[Expr]:
    """The sum over j and k of G_jk d G_ik / d x_j, from the non-zero entries of each row of G."""
    return [
        total(rows[j].get(k, ZERO) * slope for k, entry in row.items() for j, slope in gradient(entry).items())
        for row in rows
    ]


def _pull_back(node: Expr, which: int, weight: Expr) -> Expr:
    """Weight times the derivative of a node by one argument.

    Branches select instead of multiplying by 0 or 1, so that an infinite slope on the branch not taken
    gives no NaN.
    """
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "add":
            return weight
        case "sub":
            return -weight if which else weight
        case "neg":
            return -weight
        case "mul":
            return weight * (a if which else b)
        case "div":
            return -(weight * (node * (1 / b))) if which else weight * (1 / b)
        case "pow" if which == 0:
            return weight * apply("where", b, b * a ** (b - 1), 0)
        case "pow":
            return weight * apply("where", a, node * apply("log", apply("abs", a)), 0)
        case "min" | "max":
            # At a tie the argument that is not a number wins: max(x, 0) has slope 1 at zero, where states lie.
            first = 1 if a.op == "const" else 0
            mine, other = node.args[first], node.args[1 - first]
            wins = apply("le", mine, other) if node.op == "min" else apply("le", other, mine)
            return apply("where", wins, weight, 0) if which == first else apply("where", wins, 0, weight)
        case "where" if which:
            return apply("where", a, weight, 0) if which == 1 else apply("where", a, 0, weight)
        case "abs":
            return apply("where", apply("le", 0, a), weight, -weight)
        case "exp":
            return weight * node
        case "log":
            return weight * (1 / a)
        case "sqrt":
            return weight * (0.5 / node)
        case "sin":
            return weight * apply("cos", a)
        case "cos":
            return -(weight * apply("sin", a))
        case "tan":
            return weight * (1 + node * node)
        case "sinh":
            return weight * apply("cosh", a)
        case "cosh":
            return weight * apply("sinh", a)
        case "tanh":
            return weight * (1 - node * node)
        case "asin":
            return weight / apply("sqrt", 1 - a * a)
        case "acos":
            return -(weight / apply("sqrt", 1 - a * a))
        case "atan":
            return weight / (1 + a * a)
    return ZERO  # comparisons, conditions, floor and ceil are constant piece by piece
