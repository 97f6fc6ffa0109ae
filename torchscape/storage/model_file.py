"""A model as a TOML file, whatever it was read from."""

import collections
import contextlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from torchscape.errors import InputError
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import ONE, ZERO, Expr, ordered, parameter, total, variable
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.checks import check_model, sample
from torchscape.model.equations import Equations, Jump
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.toml.read import read_toml
from torchscape.readers.toml.run_options import OPTIONS

_SUM, _PRODUCT, _NEGATED, _POWER, _ATOM = range(5)
# Each operation as text, how tightly that binds, and how tightly each argument must.
_FORMS: dict[str, tuple[Any, ...]] = {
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
    """With reactions where those give the same model, and else with its drift and noise. It is read back to be sure."""
    if (equations := model.equations) and not (model.clock and equations.events):
        jumps = equations.jumps or equations.approximated or ()
        fixed = not inputs_of(step for jump in jumps for step in jump.change.values())
        for way in [jumps] * bool(jumps and fixed) + [()] * (not equations.jumps):
            with contextlib.suppress(InputError):
                if _same(model, read_toml(text := _text(model, equations, way), "", Request())):
                    return text
    raise InputError(
        f"{model.name} cannot be written as TOML, which holds no events, Python code, jumps of varying size, or ranges "
        "in which the equations are undefined. Load the original with the new values."
    )


def _same(model: Model, other: Model) -> bool:
    check_model(other)
    x = torch.cat([sample(model)[:64], *([] if model.initial is None else [1.01 * model.initial[None]])])
    y = model.expand(x)[:, [model.species.index(name) for name in other.variables]]
    shared = [name for name in model.variables if name in other.variables]
    own, theirs = ([each.variables.index(name) for name in shared] for each in (model, other))
    pairs = [(getattr(model, f)(x)[:, own], getattr(other, f)(y)[:, theirs]) for f in ("drift", "diffusion_diagonal")]
    return model.size == other.size and all(b.allclose(a, 1e-7, 1e-12 * float(a.abs().max())) for a, b in pairs)


def _text(model: Model, equations: Equations, jumps: Sequence[Jump]) -> str:
    names = {variable(i): name for i, name in enumerate(model.variables)}
    ranges, initial = dict(zip(model.variables, model.bounds.tolist(), strict=True)), {}
    if jumps:
        # The reader finds the conservation laws again, from the species that they removed.
        species = (equations.species or {}).items() if model.nonnegative else ()
        removed = {n: entry for n, entry in species if n in model.parameters.keys() - ranges and inputs_of([entry])}
        names |= {entry: name for name, entry in removed.items()}
        start = model.bounds.mean(1) if model.initial is None else model.initial
        at = dict(zip(model.species, model.expand(torch.cat([start[None], sample(model)])).T.tolist(), strict=True))
        ranges |= {name: [0, 1.05 * max(at[name]) or 1] for name in removed}
        ranges = {name: ranges[name] for name in at if name in ranges}
        initial, formulas = {name: at[name][0] for name in ranges}, {"reactions": _reactions(model, jumps, removed)}
    else:
        noise = {(i, j): entry for (i, j), entry in equations.diffusion.items() if entry is not ONE or i != j}
        formulas = {
            part: {",".join(dict.fromkeys(model.variables[i] for i in place)): e for place, e in entries.items()}
            for part, entries in (("curl", equations.potential and equations.curl or {}), ("diffusion", noise))
        }
        drift = {"drift": dict(zip(model.variables, equations.drift, strict=True))}
        formulas = ({"": {"potential": equations.potential}} if equations.potential else drift) | formulas
    spelt = {n: "t" if n == model.clock else f"{n}.initial" if n in ranges else n for n in model.parameters}
    names |= {parameter(j): name for j, name in enumerate(spelt.values())}
    text, definitions = _printed([entry for part in formulas.values() for entry in part.values()], names)
    sections = {part: {key: text[entry] for key, entry in own.items()} for part, own in formulas.items()}
    used = repr((definitions, sections))
    kept = [name for name in spelt if name != model.clock and (name not in ranges or spelt[name] in used)]
    top = {key: value for key, value in model.fields("name", "description", "periodic").items() if value}
    options = {name: value for name, value in model.defaults.items() if name in OPTIONS and name != "noise"}
    return _toml(
        {
            "": top | {"nonnegative": model.nonnegative} | sections.pop("", {}),
            "parameters": {spelt[name]: model.parameters[name] for name in kept},
            "variables": ranges,
            "definitions": definitions,
            **sections,
            "initial": initial,
            "states": {
                label: place for label, place in model.states.items() if place and place.keys() <= ranges.keys()
            },
            "run": options | ({"noise": model.noise} if jumps else {}),
        }
    )


def _reactions(model: Model, jumps: Sequence[Jump], removed: Mapping[str, Expr]) -> dict[str, Expr]:
    rates: dict[str, Expr] = {}
    for jump in jumps:
        steps = {model.variables[i]: step for i, step in jump.change.items()}
        steps |= {
            n: total(slope * jump.change.get(i, 0) for i, slope in gradient(e).items()) for n, e in removed.items()
        }
        counts = dict(zip(steps, values_at([*steps.values()], model.parameters.values()).tolist(), strict=True))
        sides = (
            [f"{abs(n):.15g} {_name(s)}".removeprefix("1 ") for s, n in counts.items() if n * sign > 0]
            for sign in (-1, 1)
        )
        equation = " -> ".join(map(" + ".join, sides)).strip()
        rates[equation] = rates.get(equation, ZERO) + jump.rate
    return rates


def _name(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _printed(roots: list[Expr], names: Mapping[Expr, str]) -> tuple[dict[Expr, str], dict[str, str]]:
    """The text of each node, and the definitions that it uses."""
    nodes = ordered(roots)
    uses = collections.Counter(arg for node in nodes for arg in node.args)
    taken, text, binding, definitions = set(names.values()), dict[Expr, str](), dict[Expr, int](), {}
    spare = (name for k in itertools.count(1) if (name := f"d{k}") not in taken)
    for node in nodes:
        if node in names:
            text[node], binding[node] = _name(names[node]), _ATOM
        elif node.op == "const":
            text[node] = repr(math.copysign(min(abs(node.value), 1e308), node.value)).removesuffix(".0")
            binding[node] = _NEGATED if node.value < 0 else _ATOM
        else:
            call = f"{node.op}({', '.join('{}' for _ in node.args)})", _ATOM, *[_SUM] * len(node.args)
            form, binding[node], *needs = _FORMS.get(node.op, call)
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
