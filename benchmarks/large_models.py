"""Sparse models of any size, as the text of their files. Each TOML model comes with its barrier."""


def _toml(drift: list[str], definitions: dict[str, str], more: str = "") -> str:
    lines = ["[variables]", *(f"x{i} = [-2, 2]" for i in range(len(drift)))]
    lines += ["[definitions]", *(f"{name} = '{formula}'" for name, formula in definitions.items())]
    return "\n".join([*lines, "[drift]", *(f"x{i} = '{formula}'" for i, formula in enumerate(drift)), more])


def _followers(size: int) -> dict[str, str]:
    """How hard each variable is drawn to its own multiple of tanh(x0), each at a rate of its own."""
    return {f"g{i}": f"{1 + 0.618 * i % 1:.4f}*({0.5 + i / size:.5f}*tanh(x0) - x{i})" for i in range(1, size)}


def hub(size: int) -> tuple[str, float]:
    """A double well drives all other variables, which follow it for free."""
    pulls = _followers(size)
    return _toml(["x0 - x0^3", *pulls], pulls), 0.25


def feedback(size: int) -> tuple[str, float]:
    """They pull back on it too. The drift is -D grad phi, with phi = size (x0^4/4 - x0^2/2) + the springs' energy."""
    pulls = _followers(size)
    total = " + ".join(f"{0.5 + i / size:.5f}*g{i}" for i in range(1, size))
    noise = "\n".join(["[diffusion]", f"x0 = {1 / size}", *(f"x{i} = 1" for i in range(1, size))])
    return _toml([f"x0 - x0^3 - (1 - tanh(x0)^2)*({total})/{size}", *pulls], pulls, noise), size / 4


def chain(size: int) -> tuple[str, float]:
    """phi = x0^4/4 - x0^2/2 + the sum of (x - 0.6 previous)^2/2, with a rotation Q between neighbours in a ring."""
    gaps = {f"r{i}": f"x{i} - 0.6*x{i - 1}" for i in range(1, size)} | {"r0": "x0^3 - x0", f"r{size}": "0"}
    slopes = {f"g{i}": f"r{i} - 0.6*r{i + 1}" for i in range(size)}
    drift = [f"0.5*(g{(i - 1) % size} - g{(i + 1) % size}) - g{i}" for i in range(size)]
    return _toml(drift, gaps | slopes), 0.25


def pathway(size: int) -> str:
    """SBML: each species decays, and an enzyme turns it into the next. Every reaction has its own parameters."""

    def reaction(name: str, used: int | None, made: int | None, law: str) -> str:
        sides = "".join(
            f'<listOf{side}><speciesReference species="S{i}"/></listOf{side}>'
            for side, i in (("Reactants", used), ("Products", made))
            if i is not None
        )
        math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{law}</math>'
        return f'<reaction id="{name}" reversible="false">{sides}<kineticLaw>{math}</kineticLaw></reaction>'

    def formula(operation: str, *operands: str) -> str:
        return f"<apply><{operation}/>{''.join(o if o[0] == '<' else f'<ci>{o}</ci>' for o in operands)}</apply>"

    reactions = [reaction("supply", None, 0, "<cn>1</cn>")]
    for i in range(size):
        saturating = formula("divide", formula("times", f"V{i}", f"S{i}"), formula("plus", f"K{i}", f"S{i}"))
        reactions.append(reaction(f"turn{i}", i, i + 1 if i + 1 < size else None, saturating))
        reactions.append(reaction(f"decay{i}", i, None, formula("times", f"d{i}", f"S{i}")))
    values = {"V": 2, "K": 1, "d": 0.001}
    lists = {
        "Compartments": ['<compartment id="cell" size="1"/>'],
        "Species": [f'<species id="S{i}" compartment="cell" initialConcentration="1"/>' for i in range(size)],
        "Parameters": [f'<parameter id="{p}{i}" value="{v}"/>' for i in range(size) for p, v in values.items()],
        "Reactions": reactions,
    }
    body = "".join("\n".join([f"<listOf{name}>", *items, f"</listOf{name}>"]) for name, items in lists.items())
    head = '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">'
    return f'{head}<model id="pathway">{body}</model></sbml>'
