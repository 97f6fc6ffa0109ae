"""Models whose features are far thinner, slower, faster or nearer to zero than their ranges suggest."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp

import torchscape as ts
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.survey import survey
from torchscape.kernels.select import field_for

PREDATOR = """
    [parameters]
    K = 20
    [variables]
    N = [0, 18]
    P = [0, 18]
    [drift]
    N = "0.8*N*(1 - N/K) - 2.5*N*P/(N + 1)"
    P = "1.25*N*P/(N + 1) - 0.4*P"
"""
RINGS = """
    [parameters]
    w = 1
    [variables]
    x = [-{0}, {0}]
    y = [-{0}, {0}]
    [drift]
    x = "-x*(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4 - w*y"
    y = "-y*(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4 + w*x"
"""


def searched(model):
    field = field_for(model, torch.device("cpu"))
    return field, survey(field)


def joined(skeleton):
    return [(branch.saddle, branch.attractor) for branch in skeleton.branches]


def test_the_region_of_a_point_does_not_swallow_the_cycle_around_it(typed):
    field, skeleton = searched(typed(RINGS.format(50)))
    assert sorted(joined(skeleton)) == [("G1", "A1"), ("G1", "C1")] and not skeleton.problems
    radii = torch.tensor([0.5, 0.98, 1.02, 2, 3, 40]).double()
    assert basin_of(field, skeleton, radii[:, None] * torch.tensor([0.6, 0.8])).tolist() == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize("width", [0.01, 0.003, 0.0003])
def test_no_trajectory_passes_over_a_narrow_well(typed, width):
    land = ts.landscape(typed(f"[variables]\nx = [-2, 2]\n[drift]\nx = 'x - x^3 - exp(-((x - 0.43)/{width})^2)'"))
    ways = [(b.source, b.target, b.status) for b in land.barriers]
    assert sorted(ways) == [(f"A{a}", f"A{b}", "converged") for a, b in ((1, 2), (2, 1), (2, 3), (3, 2))]


def test_nor_over_a_slanting_trench_on_a_ring(typed):
    trench = "exp((cos(a + y - 2) - 1)/1e-5)"
    text = f"periodic = ['a']\n[variables]\na = [0, {2 * math.pi}]\ny = [-2, 2]\n[drift]\n"
    field, skeleton = searched(typed(text + f"a = 'sin(a + y) - 2*{trench} + y/5'\ny = '-y/5'"))
    assert joined(skeleton) == [("S1", "A2"), ("S1", "A1"), ("S2", "A1"), ("S2", "A2")]
    y = torch.linspace(-2, 2, 50).double()
    assert basin_of(field, skeleton, torch.stack([1 - y + 4 * math.pi, y], 1)).tolist() == [0] * 50


def test_a_lopsided_box_changes_no_occupancy(typed):
    drift = "[drift]\nx = 'x - x^3 - 0.1 - y'\ny = 'x^3 - x + 0.1 - y'"
    land = ts.landscape(typed("[variables]\nx = [-2, 2]\ny = [-1e6, 1e6]\n" + drift))
    assert land.occupancy([0.05]).min() == pytest.approx(0.021008, abs=1e-5)  # by Laplace's formula


@pytest.mark.parametrize("capacity", [20, 60])
def test_a_cycle_that_grazes_the_axes_has_the_period_of_its_logarithms(typed, capacity):
    def logarithms(_, v):
        prey, predator = np.exp(np.minimum(v, 50))
        return 0.8 * (1 - prey / capacity) - 2.5 * predator / (prey + 1), 1.25 * prey / (prey + 1) - 0.4

    run = solve_ivp(
        logarithms, (0, 25 * capacity), [0.1, 0.1], "DOP853", rtol=1e-9, atol=1e-9, events=lambda _, v: v[0]
    )
    _, skeleton = searched(typed(PREDATOR, K=capacity))
    assert [cycle.period for cycle in skeleton.cycles] == pytest.approx([np.diff(run.t_events[0][-3::2])[0]], rel=1e-6)


def test_a_gate_that_repels_far_faster_than_it_turns(typed):
    _, skeleton = searched(typed(RINGS.format(3), w=0.03))
    (gate,) = skeleton.unstable_cycles
    assert gate.period == pytest.approx(2 * math.pi / 0.03) and not skeleton.problems
    assert gate.multipliers[0].abs().log() == pytest.approx(1.5 * gate.period, rel=1e-4)


def test_a_burst_of_ninety_spikes_is_a_cycle_and_its_long_approach_no_torus(typed):
    box = "[variables]\nx = [-2, 2.5]\ny = [-15, 2]\nz = [0, 4]\n[drift]\n"
    _, skeleton = searched(
        typed(box + "x = 'y - x^3 + 3*x^2 - z + 2.5'\ny = '1 - 5*x^2 - y'\nz = '(4*x + 6.4 - z)/1e4'")
    )
    (cycle,) = skeleton.cycles
    # Over a period z comes back to where it was.
    assert (4 * cycle.x[:, 0] + 6.4).mean() == pytest.approx(
        cycle.x[:, 2].mean().item(), rel=2e-3
    ) and not skeleton.problems


def test_a_species_that_would_die_at_once_gives_no_false_roots(typed):
    box = "[variables]\nB = [0, 2e5]\nA = [0, 3e8]\nT = [0, 2e9]\n[reactions]\n"
    immune = "'B -> 2 B' = 'B/100'\n'B ->' = '0.009*B + 1e-8*B^2'\n'-> A' = '1000*B'\n'A ->' = '7*A'\n"
    _, skeleton = searched(typed(box + immune + "'T -> 2 T' = '0.4*T'\n'T ->' = '4e-10*T^2 + 3e7*A*T'"))
    assert skeleton.points.ids == ("A1", "S1", "U1") and skeleton.points.hyperbolic.all() and not skeleton.problems
    assert skeleton.points.x.flatten().tolist() == pytest.approx([1e5, 1e8 / 7, 0, 0, 0, 1e9, 0, 0, 0])
    assert {attractor for _, attractor in joined(skeleton)} == {"A1", None}


def test_a_network_that_dies_beyond_a_gate_leaves_its_state_metastable(typed):
    """Without X nothing reacts, so Y stays wherever it is."""
    box = "[variables]\nX = [0, 3]\nY = [0, 3]\n[initial]\nX = 2\nY = 1\n[reactions]\n"
    land = ts.landscape(typed(box + "'X -> 2 X' = '3*X^2'\n'X ->' = '2*X + X^3'\n'-> Y' = 'X'\n'Y ->' = 'X*Y'"))
    assert land.complete and any("runs out of X" in note and "metastable" in note for note in land.notes)
    height, _ = quad(lambda x: 2 * (3 * x - 2 - x * x) / (3 * x + 2 + x * x), 1, 2)
    assert [(b.target, b.action) for b in land.barriers] == [(None, pytest.approx(height, rel=1e-4))]


def test_a_drift_that_is_undefined_in_part_of_an_estimated_box(tmp_path):
    file = tmp_path / "model.ode"
    file.write_text("x'=2*(x-1)-0.5*log(x/(2-x))\ny'=log(1+x-y)-y\ninit x=1.9,y=0.5\ndone\n")
    land = ts.landscape(ts.load(file))
    height, _ = quad(lambda x: 2 * (x - 1) - 0.5 * math.log(x / (2 - x)), 1, land.states[1].x[0].item())
    assert [barrier.action for barrier in land.barriers] == pytest.approx([height] * 2, rel=1e-4) and land.complete
    assert land.bounds.max() < 10
