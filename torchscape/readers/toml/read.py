"""The TOML model file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchscape.common.text import at, listed, shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import ONE, ZERO, Expr, const, parameter, total, variable
from torchscape.expressions.parser import Formula, canonical, dependency_order, mentions
from torchscape.model.checks import ends_at_zero
from torchscape.model.equations import Equations
from torchscape.model.figure_options import checked_options
from torchscape.model.model import Model
from torchscape.model.reactions.build import network_model
from torchscape.model.reactions.equation import parse_equation
from torchscape.model.reactions.network import Direction, Network, Reaction
from torchscape.model.request import Request, as_choice, as_number, as_range, unknown
from torchscape.readers.markers import read_markers
from torchscape.readers.toml.run_options import OPTIONS, read_options
from torchscape.readers.toml.syntax import parse_toml

_TEXTS = ("name", "description", "potential")
SECTIONS = (
    "parameters",
    "variables",
    "definitions",
    "drift",
    "curl",
    "diffusion",
    "reactions",
    "initial",
    "states",
    "markers",
    "figure",
    "run",
)
_ABOVE = "In TOML a line belongs to the [section] above it, so move it to the top of the file."


def read_toml(text: str, filename: str, request: Request) -> Model:
    file = _File(_sections(parse_toml(text)))
    defaults = read_options(file.parts.get("run", {}))
    if "noise" in file.parts:
        with at("noise"):
            if defaults.setdefault("noise", kind := OPTIONS["noise"](file.parts["noise"])) != kind:
                raise InputError("[run] gives another. Keep one.")
    noise = request.noise or defaults.get("noise")
    if "reactions" in file.parts:
        model = network_model(file.network(request.parameters), replace(request, noise=noise))
    else:
        model = file.drift_model(noise).with_parameters(request.parameters)
    with at("periodic"):
        angles = file.parts.get("periodic", [])
        names = angles if isinstance(angles, list) else [angles]
        for name in names:
            if name not in model.variables:
                raise unknown("variable", str(name), model.variables)
    with at("nonnegative"):
        model = _with_domain(model.replaced(periodic=list(dict.fromkeys(names))), file.parts.get("nonnegative"))
    if file.parts.get("markers"):
        with at("[markers]"):
            defaults["markers"] = read_markers(file.parts["markers"], model.species)
        defaults["marked_at"] = {name: value for name, value in file.parameters.items() if name != file.clock}
    if file.parts.get("figure"):
        with at("[figure]"):
            defaults["figure"] = checked_options(file.parts["figure"])
            for name in defaults["figure"].get("axes", ()):
                if name not in model.variables:
                    raise unknown("variable", name, model.variables)
    model = model.replaced(
        name=str(file.parts.get("name", Path(filename).stem)),
        description=str(file.parts.get("description", "")),
        states=(states := file.states()),
        nominal={name: v for name, v in file.parameters.items() if states and model.parameters.get(name, v) != v},
        defaults=defaults | ({"noise": noise} if noise else {}),
    )
    if model.clock and request.at_time is not None:
        return model.at_time(request.at_time).noted(f"The equations are frozen at t = {request.at_time:g}.")
    return model


def _with_domain(model: Model, nonnegative: Any) -> Model:
    if not isinstance(nonnegative, bool | None):
        raise InputError(f"Give true or false, without quotes, not {shown(nonnegative)}.")
    if nonnegative and (model.bounds[:, 0] < 0).any():
        raise InputError("A range reaches below zero. Start each at 0 or more, or remove this line.")
    if nonnegative is not None:
        return model.replaced(nonnegative=nonnegative)
    if not model.nonnegative and not model.periodic and ends_at_zero(model):
        return model.replaced(nonnegative=True).noted(
            "The drift has a pole or is undefined below zero, so the variables are taken to be concentrations, which "
            "cannot be negative. `nonnegative = false` at the top of the file undoes that."
        )
    return model


def _sections(data: dict[str, Any]) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for key, value in data.items():
        if key.lower() in OPTIONS and key.lower() != "noise":
            raise InputError(f"{key} is an option of the run. Move it under a line that says [run].")
        part = as_choice(key, (*_TEXTS, "periodic", "noise", "nonnegative", *SECTIONS), "key or section")
        if part in parts:
            raise InputError(f"{part} is given twice. Keep one.")
        if part in SECTIONS and not isinstance(value, dict):
            raise InputError(f"{part} must be a section: a line [{part}], then lines of name = value.")
        if part in _TEXTS and isinstance(value, dict | list):
            raise InputError(f'{part} must be text at the top of the file, before any section: {part} = "...".')
        parts[part] = value
    if not parts.get("variables"):
        raise InputError("There are no variables. Add a [variables] section with lines such as x = [-2, 2].")
    given = [part for part in ("drift", "potential", "reactions") if part in parts]
    if not given:
        stray = next((part for part in SECTIONS if "potential" in parts.get(part, ())), None)
        remedy = (
            f"`potential` stands under [{stray}]. {_ABOVE}" if stray else "Add [drift], `potential` or [reactions]."
        )
        raise InputError(f"There are no equations. {remedy}")
    if len(given) > 1:
        raise InputError(f"Both {given[0]} and {given[1]} are given, and each sets the drift. Keep one.")
    for part, needs in (("curl", "potential"), ("initial", "reactions")):
        if part in parts and needs not in parts:
            raise InputError(f"[{part}] goes with {needs}, which this file does not have. Remove [{part}].")
    if "diffusion" in parts and "reactions" in parts:
        raise InputError("Reactions bring their own noise. Remove [diffusion], or write the model with [drift].")
    return parts


class _File:
    """The sections of a file, and the meaning of each name in it."""

    def __init__(self, parts: dict[str, Any]) -> None:
        self.parts = parts
        self.budget = limits.Budget()
        self.variables = list(parts["variables"])
        limits.check_variables(len(self.variables))
        self._check_names()
        self.position = {canonical(name): i for i, name in enumerate(self.variables)}
        self.parameters = {name: self._number("parameters", name) for name in parts.get("parameters", {})}
        self.bounds = [self._range(name) for name in self.variables]
        self.clock = "t" if self._reads_time() else None
        self.parameters |= {self.clock: 0.0} if self.clock else {}
        self.scope = {name: variable(i) for name, i in self.position.items()}
        self.scope |= {canonical(name): parameter(j) for j, name in enumerate(self.parameters)}
        formulas = {}
        for name, text in parts.get("definitions", {}).items():
            with at(f"[definitions] {name}"):
                formulas[canonical(name)] = self._formula(text)
        order = dependency_order({name: formula.names for name, formula in formulas.items()}, "definitions")
        self.scope |= dict.fromkeys(order, ZERO)  # so that a misspelt name can be matched with a later definition
        for name in order:
            with at(f"[definitions] {name}"):
                self.scope[name] = formulas[name].build(self.scope)

    def _reads_time(self) -> bool:
        """Whether a formula has a t that nothing declares."""
        declared = (name for part in ("variables", "parameters", "definitions") for name in self.parts.get(part, {}))
        sections = (self.parts.get(part, {}) for part in ("definitions", "drift", "curl", "diffusion", "reactions"))
        texts = [self.parts.get("potential", ""), *(text for section in sections for text in section.values())]
        return "t" not in map(canonical, declared) and any(mentions(str(text), "t") for text in texts)

    def drift_model(self, noise: str | None) -> Model:
        size = len(self.variables)
        identity = {(i, i): ONE for i in range(size)}
        diffusion = identity | self._matrix("diffusion")
        if "potential" in self.parts:
            with at("potential"):
                potential = self._expression(self.parts["potential"])
            curl = self._matrix("curl")
            equations = Equations(_drift_of(potential, diffusion, curl, size), diffusion, potential, curl)
        else:
            equations = Equations(self._drift(), diffusion)
        replaced = noise == "additive" and diffusion != identity
        model = Model(
            Equations(equations.drift, identity) if replaced else equations, self.bounds, variables=self.variables
        )
        model = model.replaced(
            parameters=self.parameters,
            clock=self.clock,
            noise="additive" if replaced or diffusion == identity else "declared",
        )
        if replaced:
            return model.noted("Additive noise (D = 1) replaces the file's [diffusion]. The drift is unchanged.")
        return model

    def network(self, asked: Mapping[str, float]) -> Network:
        reactions = []
        for text, rates in self.parts["reactions"].items():
            with at(f"[reactions] {shown(text)}"):
                reactions += self._reactions(text, rates)
        changed = {i for reaction in reactions for i in reaction.change}
        if missing := [name for i, name in enumerate(self.variables) if i not in changed]:
            raise InputError(f"No reaction changes {listed(missing)}. Add one, or move a constant to [parameters].")
        initial = {
            name: 0.0 if "initial" in self.parts else sum(self.bounds[i]) / 2 for i, name in enumerate(self.variables)
        }
        for name in self.parts.get("initial", {}):
            with at(f"[initial] {name}"):
                species = self.variables[self._index(name)]
            initial[species] = self._number("initial", name)
        values = self.parameters | initial
        for name, value in asked.items():
            if name not in values or name == self.clock:
                raise unknown("parameter or species", str(name), [each for each in values if each != self.clock])
            with at(f"--set {name}"):
                values[name] = as_number(value)
        if negative := [name for i, name in enumerate(self.variables) if values[name] < 0 <= self.bounds[i][0]]:
            raise InputError(f"The initial value of {listed(negative)} is negative. Give a concentration of 0 or more.")
        starts = [parameter(j) for j in range(len(self.parameters), len(values))]
        guessed = (
            set() if "initial" in self.parts else {i for i, name in enumerate(self.variables) if name not in asked}
        )
        return Network(self.variables, values, starts, reactions, bounds=self.bounds, guessed=guessed, clock=self.clock)

    def _reactions(self, text: str, rates: Any) -> list[Reaction]:
        change, reversible = parse_equation(text, self.position, self._species)
        if not (reversible and isinstance(rates, list) and len(rates) == 2):
            direction = Direction.BOTH if reversible else Direction.FORWARD
            return [Reaction(shown(text), change, self._expression(rates), direction)]
        back = {i: -count for i, count in change.items()}
        return [
            Reaction(shown(text), way, self._expression(rate)) for way, rate in zip((change, back), rates, strict=True)
        ]

    def _species(self, name: str) -> int:
        if canonical(name) in self.scope and canonical(name) not in self.position:
            raise InputError(f"{name} is not under [variables]. Leave a constant species out, and use it in the rate.")
        return self._index(name)

    def states(self) -> dict[str, dict[str, float]]:
        states = {}
        for label, place in self.parts.get("states", {}).items():
            with at(f"[states] {shown(label)}"):
                if not isinstance(place, dict) or not place:
                    raise InputError(f"Give some coordinates of the state, as in {{ {self.variables[0]} = 1 }}.")
                if any(str(x).lower() in ("high", "mid", "low") for x in place.values()):
                    raise InputError("Levels such as high and low go under [markers]. Move this line there.")
                states[label] = {self.variables[self._index(name)]: self._constant(x) for name, x in place.items()}
        return states

    def _check_names(self) -> None:
        seen: dict[str, str] = {}
        for part in ("variables", "parameters", "definitions"):
            for name in self.parts.get(part, {}):
                if not name.strip():
                    raise InputError(f"[{part}] holds an empty name. Give it one.")
                if canonical(name) in seen:
                    raise InputError(f"{shown(name)} is in [{seen[canonical(name)]}] and in [{part}]. Rename one.")
                seen[canonical(name)] = part

    def _range(self, name: str) -> tuple[float, float]:
        pair = self.parts["variables"][name]
        with at(f"[variables] {name}"):
            if name in _TEXTS and isinstance(pair, str):
                raise InputError(_ABOVE)
            return as_range([self._constant(end) for end in pair] if isinstance(pair, list) else pair)

    def _number(self, part: str, name: str) -> float:
        value = self.parts[part][name]
        with at(f"[{part}] {name}"):
            if name in _TEXTS and isinstance(value, str):
                raise InputError(_ABOVE)
            return self._constant(value)

    def _constant(self, value: Any) -> float:
        """A number, or a formula of numbers in quotes, such as "2*pi"."""
        if not isinstance(value, str):
            return as_number(value)
        formula = self._formula(value)
        if set(formula.names) - ({"pi", "π"} - {*self.variables, *self.parts.get("parameters", ())}):
            raise InputError(f"Give a number, not {shown(value)}. A formula with names belongs under [definitions].")
        return float(formula.build({}).value)

    def _formula(self, value: Any) -> Formula:
        if isinstance(value, dict | list | bool):
            raise InputError(f'Give one formula in quotes, such as "a - x", not {shown(value)}.')
        return Formula(value if isinstance(value, str) else repr(as_number(value)), self.budget)

    def _expression(self, value: Any) -> Expr:
        return self._formula(value).build(self.scope)

    def _index(self, name: str) -> int:
        for spelling in (canonical(name), canonical(name.strip())):
            if spelling in self.position:
                return self.position[spelling]
        if name in _TEXTS:
            raise InputError(_ABOVE)
        raise unknown("variable", name.strip(), self.variables)

    def _drift(self) -> tuple[Expr, ...]:
        rows: dict[int, Expr] = {}
        for name, text in self.parts["drift"].items():
            with at(f"[drift] {name}"):
                if self._index(name) in rows:
                    raise InputError("This variable has two equations. Keep one.")
                rows[self._index(name)] = self._expression(text)
        missing = [name for i, name in enumerate(self.variables) if i not in rows]
        if missing:
            raise InputError(
                f"[drift] has no equation for {listed(missing)}. Add one for each variable, or move a constant "
                "to [parameters]."
            )
        return tuple(rows[i] for i in range(len(rows)))

    def _matrix(self, part: str) -> dict[tuple[int, int], Expr]:
        """The entries of D on and above the diagonal, or those of Q above it."""
        entries: dict[tuple[int, int], Expr] = {}
        for key, text in self.parts.get(part, {}).items():
            with at(f"[{part}] {key}"):
                names = [key] if canonical(key) in self.position else key.split(",")
                if len(names) > 2:
                    raise InputError('Name one variable, or two as "x,y".')
                i, j = self._index(names[0]), self._index(names[-1])
                if part == "curl" and i == j:
                    raise InputError('Q is antisymmetric, so its diagonal is zero. Name two variables, as "x,y".')
                entry = self._expression(text)
                entry = -entry if part == "curl" and i > j else entry
                if entries.setdefault((min(i, j), max(i, j)), entry) is not entry:
                    raise InputError("This entry is given twice. Keep one: its mirror image follows from it.")
        return {place: entry for place, entry in entries.items() if entry is not ZERO or place[0] == place[1]}


def _drift_of(
    potential: Expr, diffusion: dict[tuple[int, int], Expr], curl: dict[tuple[int, int], Expr], size: int
) -> tuple[Expr, ...]:
    """f = -(D + Q) grad phi."""
    slope = gradient(potential)
    terms: list[list[Expr]] = [[] for _ in range(size)]
    for matrix, mirror in ((diffusion, ONE), (curl, const(-1))):
        for (i, j), entry in matrix.items():
            terms[i].append(entry * slope.get(j, ZERO))
            if i != j:
                terms[j].append(mirror * entry * slope.get(i, ZERO))
    return tuple(-total(row) for row in terms)
