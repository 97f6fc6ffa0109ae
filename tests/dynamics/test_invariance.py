"""The box, the units and the seed change no state, connection or barrier."""

import math

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchscape as ts

CYCLE = math.inf
# The drift, and for each barrier its source, its target and its height. A point is given by its x.
# Each drift is minus a gradient plus a turn at right angles to it, so the heights are those of the potential.
SYSTEMS = {
    "a cycle round a point": (
        ["-x*(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4 - y", "-y*(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4 + x"],
        [(0, CYCLE, 11 / 48), (CYCLE, 0, 9 / 16)],
    ),
    "a cycle beside a point": (
        [
            "-(x^4 - 2*x^2 + 0.4*x + 2*y^2 + 1)*(4*x^3 - 4*x + 0.4) - 2*y",
            "-(x^4 - 2*x^2 + 0.4*x + 2*y^2 + 1)*4*y + 2*x^3 - 2*x + 0.2",
        ],
        [(0.945649, CYCLE, 0.4444715), (CYCLE, 0.945649, 0.5203042)],
    ),
    "two foci": (
        ["x - x^3 - 0.1 - y", "x^3 - x + 0.1 - y"],
        [(-1.046681, 0.945649, 0.3574116), (0.945649, -1.046681, 0.1576650)],
    ),
    "a narrow well": (
        ["x - x^3 - exp(-((x - 0.43)/0.01)^2)", "-y"],
        [(-1, 0.419689, 0.25), (0.419689, -1, 0.0790301), (0.419689, 1, 0.00793198), (1, 0.419689, 0.1611774)],
    ),
}
DECADES = st.floats(0, 4).map(lambda power: 2.5 * 10**power)
# The range in the old units, the new unit, and where the old zero now lies.
AXIS = st.tuples(DECADES, DECADES, st.floats(-4, 4).map(lambda power: 10**power), st.floats(-20, 20))


def disguised(folder, drift, axes):
    """The same system in u = unit * (x + shift), and v likewise."""
    parameters, ranges = "", ""
    for name, (below, above, unit, shift) in zip("uv", axes, strict=True):
        parameters += f"{name}_unit = {unit!r}\n{name}_shift = {shift!r}\n"
        ranges += f"{name} = [{unit * (shift - below)!r}, {unit * (shift + above)!r}]\n"
    file = folder / "model.toml"
    file.write_text(
        f"[parameters]\n{parameters}[variables]\n{ranges}"
        "[definitions]\nx = 'u/u_unit - u_shift'\ny = 'v/v_unit - v_shift'\n"
        f"[drift]\nu = 'u_unit*({drift[0]})'\nv = 'v_unit*({drift[1]})'\n[diffusion]\nu = 'u_unit^2'\nv = 'v_unit^2'\n"
    )
    return ts.load(file)


def check(folder, name, axes, seed):
    drift, barriers = SYSTEMS[name]
    land = ts.landscape(disguised(folder, drift, axes), seed=seed)
    *_, unit, shift = axes[0]
    place = {s.id: CYCLE if s.kind == "cycle" else s.x[0].item() / unit - shift for s in land.states}
    found = sorted(
        ((place[b.source], place.get(b.target, math.nan), b.action) for b in land.barriers), key=lambda b: b[2]
    )
    assert land.complete and all(barrier.status == "converged" for barrier in land.barriers)
    assert len(land.states) == len({source for source, *_ in barriers})
    assert found == [pytest.approx(b, rel=2e-4, abs=1e-6) for b in sorted(barriers, key=lambda b: b[2])]


@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=3, phases=[Phase.generate])
@given(axes=st.tuples(AXIS, AXIS), seed=st.integers(0, 1000))
def test_the_box_the_units_and_the_seed_change_nothing(tmp_path_factory, name, axes, seed):
    check(tmp_path_factory.mktemp("model"), name, axes, seed)
