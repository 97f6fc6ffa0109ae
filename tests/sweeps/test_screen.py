"""Held genes, and screens of them."""

import math

import pytest

import torchscape as ts
from torchscape.cli import main
from torchscape.model.holds import held

# z tilts a double well. Free, it feels x and passes its own noise on.
TILTED = """
[variables]
x = [-3, 3]
z = [-0.5, 0.2]
[drift]
x = "x - x^3 + z"
z = "0.1*x - 0.1 - z"
"""
RULES = "A, A & !B\nB, B & !A\nC, A | Signal\n"


def exact(tilt):
    roots = sorted(2 / 3**0.5 * math.cos(math.acos(tilt * 27**0.5 / 2) / 3 + 2 * math.pi * k / 3) for k in range(3))
    left, top, right = (x**4 / 4 - x**2 / 2 - tilt * x for x in roots)
    return [top - left, top - right]


@pytest.mark.parametrize("in_code", [False, True])
@pytest.mark.parametrize(
    ("hold", "level"), [({"knockout": "z"}, 0), ({"overexpress": ["z"]}, 0.2), ({"overexpress": {"z": -0.1}}, -0.1)]
)
def test_the_others_feel_a_held_gene_as_a_constant(typed, hold, level, in_code):
    model = typed(TILTED)
    model = ts.Model(model.drift, model.bounds, variables=model.variables) if in_code else model
    land = ts.landscape(held(model, **hold))
    assert land.complete and land.positions[:, 1].tolist() == pytest.approx([level] * 2, abs=1e-9)
    assert [b.action for b in land.barriers] == pytest.approx(exact(level), rel=2e-4)


@pytest.mark.parametrize("noise", ["reactions", "jumps"])
def test_a_knockout_in_a_reaction_network_is_the_network_without_the_species(tmp_path, noise):
    text = """
        [variables]
        X = [0, 5]
        {}
        [reactions]
        "-> X" = "6 + 6*X^2{}"
        "X ->" = "11*X + X^3"
        {}
    """
    (whole := tmp_path / "whole.toml").write_text(text.format("Y = [0, 3]", " + Y", '"-> Y" = "X"\n"Y ->" = "2*Y"'))
    (without := tmp_path / "without.toml").write_text(text.format("", "", ""))
    found, expected = (
        ts.landscape(m) for m in (ts.load(whole, noise=noise, knockout=["Y"]), ts.load(without, noise=noise))
    )
    assert found.complete and len(expected.barriers) == 2
    assert [b.action for b in found.barriers] == pytest.approx([b.action for b in expected.barriers], rel=3e-4)


def test_rules_and_inputs_are_held(tmp_path):
    (file := tmp_path / "rules.bnet").write_text(RULES)
    land = ts.landscape(ts.load(file, knockout=["A"], overexpress=["Signal"]))
    assert land.positions.round().tolist() == [[0, 0, 1], [0, 1, 1]] and land.model.parameters["Signal"] == 1
    assert not any("no Boolean partner" in note for note in land.notes)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run toggle --knockout w", "no gene 'w'"),
        ("run toggle --knockout u --overexpress u", "both knocked out and overexpressed"),
        ("run toggle --overexpress u=high", "not a finite number"),
        ("run phases --knockout theta1", "theta1"),
        ("run prostate_barriers --knockout A", "no genes"),
        ("screen toggle --to nowhere", "nowhere"),
        ("screen toggle --genes w*", "w*"),
        ("screen toggle --pairs 2", "Add --to"),
    ],
)
def test_bad_input(words, message, tmp_path, capsys):
    assert main([*words.split(), "-q", "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_screen_ranks_by_the_closed_form_and_walkers_confirm(typed):
    result = ts.screen(typed(TILTED), "A2", ["z"], eps=0.15, confirm=1)
    best, second = result.changes
    assert (best.name, best.outcome, second.name) == ("z on", "deepest", "z off") and result.complete
    assert [best.lead, best.barrier] == pytest.approx([exact(0.2)[1] - exact(0.2)[0], exact(0.2)[1]], rel=1e-3)
    assert abs(best.share[0] - 0.92) < 0.01 + 3 * best.share_error[0]  # by quadrature
    assert result.control.share[0] < 0.5 and not second.share and not result.notes


def test_the_command_screens_rules_with_pairs_and_the_result_reopens(tmp_path, capsys):
    (file := tmp_path / "rules.bnet").write_text(RULES)
    assert (
        main(["screen", str(file), "--to", "A3", "--confirm", "1", "--eps", "0.02", "-q", "-o", str(tmp_path / "out")])
        == 0
    )
    result = ts.open(tmp_path / "out")
    outcomes = {change.name: change.outcome for change in result.changes}
    assert [outcomes[name] for name in ("A on", "B on", "B off, A on")] == ["only fate", "lost", "only fate"]
    assert result.changes[0].name == "A on" and result.changes[0].share[0] > 0.95
    assert "--overexpress=A" in capsys.readouterr().out and len(result.table()) == len(outcomes) + 1
