"""A model as a TOML file, whatever it was read from."""

import collections
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from torchscape.errors import InputError
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import ONE, ZERO, Expr, ordered, parameter, total, variable
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.model import Model

_SUM, _PRODUCT, _NEGATED, _POWER, _ATOM = range(5)
# Each operation as text, how tightly that binds, and how tightly each argument must.
_FORMS = {
    "add": ("{} + {}", _SUM, _SUM, _PRODUCT),
    "sub": ("{} - {}", _SUM, _SUM, _PRODUCT),
    "mul": ("{}*{}", _PRODUCT, _PRODUCT, _POWER),
    "div": ("{}/{}", _PRODUCT, _PRODUCT, _POWER),
    "neg": ("-{}", _NEGATED, _POWER),
    "pow": ("{}^{}", _POWER, _ATOM, _ATOM),
    "le": ("step({1} - {0})", _ATOM, _PRODUCT, _SUM),
    "lt": ("1 - step({0} - {1})", _SUM, _SUM, _PRODUCT),
    "eq": ("1 - abs(sign({} - {}))", _SUM, _SUM, _PRODUCT),
    "where": ("abs(sign({0}))*{1} + (1 - abs(sign({0})))*{2}", _SUM, _SUM, _POWER, _POWER),
}
_LONG = 24  # characters, beyond which a part that occurs twice gets a name


def model_text(model: Model) -> str:
    if not (equations := model.equations) or equations.events:
        raise InputError("A TOML file holds neither events nor Python code. Load the original with the new values.")
    names = {variable(i): name for i, name in enumerate(model.variables)}
    parameters, ranges = dict(model.parameters), dict(zip(model.variables, model.bounds.tolist(), strict=True))
    pairs = {
        (i, j): ",".join(dict.fromkeys(model.variables[k] for k in (i, j)))
        for i, j in [*equations.diffusion, *(equations.curl or ())]
    }
    species, initial = equations.species or {}, {}
    if jumps := _reactions(model):
        # The reader finds the conservation laws again, from the species that they removed.
        sums = {n: e for n, e in species.items() if n not in ranges and not inputs_of(gradient(e).values())}
        sums = {name: entry for name, entry in sums.items() if name in parameters and inputs_of([entry])}
        names |= {entry: name for name, entry in sums.items()}
        corners = model.expand(model.bounds.T.clone().diag_embed().flatten(0, 1)).abs().amax(0).tolist()
        ranges |= {name: [0, corners[model.species.index(name)] or 1] for name in sums}
        start = model.expand(model.bounds.mean(1) if model.initial is None else model.initial).tolist()
        initial = {name: max(0, start[model.species.index(name)]) for name in ranges}
        formulas: dict[str, dict[str, Expr]] = {"reactions": {}}
        for change, rate in jumps:
            steps = {model.variables[i]: step for i, step in change.items()}
            for name, entry in sums.items():
                slopes = total(slope * change.get(i, 0) for i, slope in gradient(entry).items())
                steps[name] = float(values_at([slopes], parameters.values())[0])
            sides = (
                " + ".join(f"{abs(n):.15g} `{s}`".removeprefix("1 ") for s, n in steps.items() if n * sign > 0)
                for sign in (-1, 1)
            )
            key = " -> ".join(sides).strip()
            formulas["reactions"][key] = formulas["reactions"].get(key, ZERO) + rate
    else:
        noise = {
            pairs[place]: entry
            for place, entry in equations.diffusion.items()
            if entry is not ONE or place[0] != place[1]
        }
        formulas = {"drift": dict(zip(model.variables, equations.drift, strict=True)), "diffusion": noise}
        if equations.potential:
            curl = {pairs[place]: entry for place, entry in (equations.curl or {}).items()}
            formulas = {"": {"potential": equations.potential}, "curl": curl, "diffusion": noise}
    roots = [entry for part in formulas.values() for entry in part.values()]
    spelt = {name: "t" if name == model.clock else f"{name}.initial" if name in ranges else name for name in parameters}
    names |= {parameter(j): spelt[name] for j, name in enumerate(parameters)}
    text, definitions = _printed(roots, names)
    sections = {part: {key: text[entry] for key, entry in own.items()} for part, own in formulas.items()}
    used = " ".join([*definitions.values(), *(text[root] for root in roots)])
    top = {"name": model.name, "description": model.description, "periodic": model.periodic}
    options = {name: value for name, value in model.defaults.items() if name != "noise"}
    return _toml(
        {
            "": {key: value for key, value in top.items() if value}
            | {"nonnegative": model.nonnegative}
            | sections.pop("", {}),
            "parameters": {
                spelt[n]: v for n, v in parameters.items() if n != model.clock and (n not in ranges or spelt[n] in used)
            },
            "variables": ranges,
            "definitions": definitions,
            **sections,
            "initial": initial,
            "states": {
                label: own for label, at in model.states.items() if (own := {n: at[n] for n in at if n in ranges})
            },
            "run": options | ({"noise": model.noise} if jumps else {}),
        }
    )


def _reactions(model: Model) -> list[tuple[dict[int, float], Expr]]:
    """Each jump with its rate, if the noise is that of jumps of a fixed size."""
    assert model.equations
    jumps = model.equations.jumps or model.equations.approximated or ()
    if inputs_of(step for jump in jumps for step in jump.change.values()):
        if model.noise == "jumps":
            raise InputError("A TOML file cannot hold jumps whose size varies. Load the original with the new values.")
        return []
    sizes = [values_at([*jump.change.values()], model.parameters.values()).tolist() for jump in jumps]
    return [(dict(zip(jump.change, own, strict=True)), jump.rate) for jump, own in zip(jumps, sizes, strict=True)]


def _printed(roots: list[Expr], names: Mapping[Expr, str]) -> tuple[dict[Expr, str], dict[str, str]]:
    """The text of each node, and the definitions that it uses."""
    nodes = ordered(roots)
    uses = collections.Counter(arg for node in nodes for arg in node.args)
    taken, text, binding, definitions = set(names.values()), dict[Expr, str](), dict[Expr, int](), {}
    spare = (name for k in itertools.count(1) if (name := f"d{k}") not in taken)
    for node in nodes:
        if node in names:
            text[node], binding[node] = names[node] if names[node].isidentifier() else f"`{names[node]}`", _ATOM
        elif node.op == "const":
            text[node] = repr(math.copysign(min(abs(node.value), 1e308), node.value)).removesuffix(".0")
            binding[node] = _NEGATED if node.value < 0 else _ATOM
        else:
            call = f"{node.op}({', '.join('{}' for _ in node.args)})", _ATOM, *[_SUM] * len(node.args)
            form, binding[node], *needs = _FORMS.get(node.op, call)  # type: ignore[assignment]
            parts = (
                f"({text[arg]})" if binding[arg] < need else text[arg]
                for arg, need in zip(node.args, needs, strict=True)
            )
            text[node] = form.format(*parts)
            if len(text[node]) > (_LONG if uses[node] > 1 else 40 * _LONG):
                definitions[name := next(spare)] = text[node]
                text[node], binding[node] = name, _ATOM
    return text, definitions


def _toml(sections: Mapping[str, Mapping[str, Any]]) -> str:
    def value(item: Any) -> str:
        if isinstance(item, Mapping):
            return f"{{ {', '.join(lines(item))} }}"
        return json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")

    def lines(table: Mapping[str, Any]) -> Iterable[str]:
        return (
            f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else value(key)} = {value(item)}"
            for key, item in table.items()
        )

    return (
        "\n\n".join("\n".join([f"[{name}]"] * bool(name) + [*lines(own)]) for name, own in sections.items() if own)
        + "\n"
    )
