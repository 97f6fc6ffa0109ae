"""Angles, families of saddles, gates that are added later, and variables that only pile up."""

import dataclasses
import math

import pytest
import torch

import torchscape as ts
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.dynamics.survey import survey, with_gates
from torchscape.kernels.select import field_for

PENDULUM = f"""
    periodic = ["theta"]
    [variables]
    theta = [{-math.pi}, {math.pi}]
    w = [-2, 4]
    [drift]
    theta = "w"
    w = "0.5 - 0.2*w - sin(theta)"
"""


def searched(model):
    field = field_for(model, torch.device("cpu"))
    return field, survey(field)


def test_a_driven_pendulum_rests_or_turns(typed):
    field, skeleton = searched(typed(PENDULUM))
    assert skeleton.points.x[:, 0].tolist() == pytest.approx([math.pi / 6, 5 * math.pi / 6]) and not skeleton.problems
    (cycle,) = skeleton.cycles
    assert cycle.shift.tolist() == [2 * math.pi, 0] and cycle.closed.diff(dim=0).abs().max() < 0.1
    # Over a turn, friction takes the work that the torque does.
    assert 0.2 * cycle.x[:, 1].square().mean() * cycle.period == pytest.approx(math.pi)
    assert {branch.attractor for branch in skeleton.branches} == {"A1", "C1"}
    assert max(branch.x.diff(dim=0).abs().max() for branch in skeleton.branches) < 0.5
    assert basin_of(field, skeleton, torch.tensor([[0.5 + 20 * math.pi, 0], [-40, 3]])).tolist() == [0, 1]


def test_a_state_on_the_seam_of_a_ring_is_listed_once_and_both_branches_reach_copies_of_it():
    _, skeleton = searched(ts.Model(lambda x: -x.sin(), [(0, 2 * math.pi)], periodic=["x1"]))
    assert skeleton.points.x.flatten().tolist() == pytest.approx([0, math.pi]) and not skeleton.problems
    assert [branch.x[-1].item() for branch in skeleton.branches] == pytest.approx([0, 2 * math.pi])


def test_an_angle_that_is_not_declared_is_named(typed):
    _, skeleton = searched(typed(PENDULUM.replace('periodic = ["theta"]', "")))
    assert 'periodic = ["theta"]' in skeleton.problems[0]
    _, skeleton = searched(ts.Model(lambda x: 0.2 - x.sin(), [(-5, 5)]))
    assert 'periodic = ["x1"]' in skeleton.problems[0] and "x1 = [-3.14159" in skeleton.problems[0]
    assert not searched(typed("[variables]\nx = [-4, 4]\n[drift]\nx = '-sin(x) - x/9'"))[1].problems


def test_a_ring_of_saddles_is_one_gate(typed):
    """The potential (z^2 - 1)^2 / 4 + (r^2 - 1 + 2 z^2)^2 / 4 has its pass on the unit circle in z = 0."""
    box = "[variables]\nx = [-2, 2]\ny = [-2, 2]\nz = [-2, 2]\n[definitions]\ng = 'x^2 + y^2 - 1 + 2*z^2'\n"
    _, skeleton = searched(typed(box + "[drift]\nx = '-g*x'\ny = '-g*y'\nz = 'z - z^3 - 2*g*z'"))
    assert skeleton.families == ("S1",) and not skeleton.problems
    assert [branch.attractor for branch in skeleton.branches] == ["A1", "A2"]
    assert skeleton.branches[0].x[0, :2].norm() == pytest.approx(1)


def test_a_missed_saddle_is_found_from_points_on_either_side_of_it():
    field, whole = searched(ts.load("four_well"))
    points = whole.points
    kept = [row for row, name in enumerate(points.ids) if name != "S4"]
    fewer = FixedPoints(
        tuple(points.ids[row] for row in kept), *(part[kept] for part in dataclasses.astuple(points)[1:])
    )
    partial = dataclasses.replace(whole, points=fewer, branches=whole.branches[:6])
    known, missed = (torch.stack([b.x[-1] + 0.3 for b in whole.branches[at : at + 2]])[None] for at in (0, 6))
    assert with_gates(field, partial, known) is partial
    mended = with_gates(field, partial, torch.cat([known, missed]))
    assert mended.points.ids == points.ids and mended.branches[:6] == partial.branches
    torch.testing.assert_close(mended.points.x, points.x)
    assert [b.attractor for b in mended.branches] == [b.attractor for b in whole.branches]


def test_a_product_that_only_piles_up_is_set_aside(typed):
    land = ts.landscape(typed("[variables]\np = [0, 9]\nx = [-2, 2]\n[drift]\np = 'x^2'\nx = 'x - x^3'"))
    assert land.variables == ["x"] and any("Set aside" in note and "p." in note for note in land.notes)
    assert [barrier.action for barrier in land.barriers] == pytest.approx([0.25, 0.25], rel=1e-4)
