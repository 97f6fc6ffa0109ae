"""The search finds the cheapest route whatever the seed, says how sure it is, and uncovers what was missed."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from independent_search import polyline_actions, upper_bounds
from random_networks import write_network
from scipy.interpolate import CubicSpline

import torchscape as ts
from torchscape.action.barriers import find_barriers
from torchscape.action.results import Solver
from torchscape.action.routes.polylines import relax_in_torch, solve_tridiagonal
from torchscape.action.routes.relax import relax
from torchscape.action.system import System
from torchscape.kernels.select import field_for
from torchscape.potential.remarks import notes
from torchscape.readers.racipe_draws import draw_ensemble

DIRECT = 0.186365  # the local minimum that pushes SNAI2 itself


def action_by_the_midpoint_rule(model, path):
    """With D = 1. Any path between the two ends gives an upper bound of the barrier."""
    t = np.interp(np.linspace(0, len(path.t) - 1, 50_000), np.arange(len(path.t)), path.t)
    x, dt = CubicSpline(path.t, path.x)(t), np.diff(t)[:, None]
    return ((np.diff(x, axis=0) / dt - model.drift((x[1:] + x[:-1]) / 2).numpy()) ** 2 * dt).sum() / 4


@pytest.mark.parametrize("seed", [0, 4])
def test_snai2_is_switched_off_most_cheaply_by_way_of_ovol2(seed):
    model = ts.load("emt16")
    points = ts.fixed_points(model)
    start, saddle = (points.x[points.ids.index(name)] for name in ("A6", "S7"))
    found = ts.least_action(model, start, saddle, seed=seed, starts=2)
    (path,) = found.paths
    assert found.status == ["converged"] and path.x[:, model.variables.index("OVOL2")].max() > 0.15
    assert found.action.item() == pytest.approx(action_by_the_midpoint_rule(model, path), rel=1e-5)
    assert found.action.item() < DIRECT / 3


@pytest.mark.parametrize("seed", [0, 2])
def test_the_potential_takes_the_route_over_a_threshold_too(typed, seed):
    model = typed("""
        [variables]
        x = [-1, 6]
        y = [-1, 6]
        z = [-1, 6]
        [drift]
        x = "5*activation(y, 0.3, 8) - x"
        y = "-4*y"
        z = "x/2 - z"
        """)
    ends = np.array([[2, 0, 0.5], [3, 0, 1], [1.5, 0, 0.4]])
    phi = ts.landscape(model, seed=seed).potential(ends, starts=2).numpy()
    paths = ts.least_action(model, [0, 0, 0], ends).paths
    assert phi == pytest.approx([action_by_the_midpoint_rule(model, path) for path in paths], rel=1e-3)
    assert (phi < 0.5 * ends[:, 0] ** 2 / 2).all()  # pushing x itself costs at least x^2 / 2


@pytest.mark.parametrize("seed", [10011, 10025, 10070, 10080, 10091])
def test_an_independent_search_beats_no_barrier_of_a_random_network(seed, tmp_path):
    land = ts.landscape(ts.load(write_network(tmp_path, seed)), tolerance=1e-3)
    start, end = (np.stack([barrier.path.x[side].numpy() for barrier in land.barriers]) for side in (0, -1))
    assert land.complete and len(land.barriers) >= 6
    for barrier, bound in zip(land.barriers, upper_bounds(land.model, start, end, seed), strict=True):
        assert barrier.action <= 1.01 * bound
        assert polyline_actions(land.model, barrier.path.x[None], 8) == pytest.approx(barrier.action, rel=0.02)


def barrier_past_two_saddles(folder, **options):
    """A coarse mesh slides off its route, onto the direct push at 0.1208."""
    land = ts.landscape(ts.load(write_network(folder, 231)), tolerance=1e-3, **options)
    return land, next(barrier for barrier in land.barriers if (barrier.source, barrier.saddle) == ("A4", "S4"))


@pytest.mark.parametrize("seed", [0, 1])
def test_a_route_that_the_first_mesh_loses_is_recovered(seed, tmp_path):
    land, barrier = barrier_past_two_saddles(tmp_path, seed=seed)
    assert polyline_actions(land.model, barrier.path.x[None], 8) == pytest.approx(barrier.action, rel=0.01)
    assert land.complete and barrier.action < 0.092


def test_a_barrier_that_a_polyline_beats_is_given_as_that_polyline(tmp_path, monkeypatch):
    monkeypatch.setattr("torchscape.action.solve._FINER_STARTS", ())
    land, barrier = barrier_past_two_saddles(tmp_path)
    assert polyline_actions(land.model, barrier.path.x[None], 8) <= 1.001 * barrier.action < 0.095
    assert barrier.status != "unconverged" or ("cheaper route" in barrier.reason and "upper bound" in barrier.reason)


def test_a_route_that_rests_at_two_other_fixed_points_is_found(tmp_path):
    """The search alone ends on the direct push, at 0.0785, with half of its candidates."""
    land = ts.landscape(ts.load(write_network(tmp_path, 474)), tolerance=2e-3, seed=2)
    barrier = next(b for b in land.barriers if (b.source, b.saddle) == ("A4", "S8"))
    assert polyline_actions(land.model, barrier.path.x[None], 8) == pytest.approx(barrier.action, rel=0.01)
    assert barrier.action < 0.074 and barrier.status == "relayed"
    assert [route.action for route in barrier.alternatives[:2]] == pytest.approx([barrier.action, 0.0785], rel=0.01)


def test_where_the_noise_fades_no_barrier_is_above_a_chain_of_others(shared):
    """Two of RACIPE's draws whose genes span four decades. Over a gate and down its far side is a path too."""
    ensemble = draw_ensemble(ts.load(shared / "networks" / "racipe" / "TS.topo"), 256, seed=0)
    for land in ts.landscapes(ensemble(1), [ensemble(row).parameters for row in (168, 170)]):
        chain = {(a.id, b.id): 0 if a is b else np.inf for a in land.states for b in land.states}
        for _ in land.states:
            for (start, end), b in itertools.product(chain, land.barriers):
                if b.target == end:
                    chain[start, end] = min(chain[start, end], chain[start, b.source] + b.action)
        assert land.complete and len(land.states) >= 5
        for one, other in itertools.product(land.barriers, repeat=2):
            if one.saddle == other.saddle:
                assert one.action <= 1.01 * (chain[one.source, other.source] + other.action)


def drawn(shared, row, count, seed):
    return draw_ensemble(ts.load(shared / "networks" / "racipe" / "TS.topo"), count, seed=seed)(row)


@pytest.mark.parametrize(("row", "direct"), [(28, 57.19), (144, 44.87)])
def test_a_route_that_holds_two_genes_on_while_the_others_fall_is_found(shared, row, direct):
    land = ts.landscape(drawn(shared, row, 256, 0))
    barrier = max(land.barriers, key=lambda barrier: barrier.action)
    assert polyline_actions(land.model, barrier.path.x[None], 8) == pytest.approx(barrier.action, rel=0.02)
    assert land.complete and barrier.action < direct / 2


def test_a_mesh_that_slides_over_a_thin_ridge_is_held(shared, monkeypatch):
    """With free durations, each close descent moves the Gauss points off the ridge, and no mesh converges."""
    monkeypatch.setattr("torchscape.action.boundaries._at_faces", lambda *_: pytest.fail("a path stalled"))
    land = ts.landscape(drawn(shared, 91, 256, 0), seed=6)
    for barrier in land.barriers:
        assert polyline_actions(land.model, barrier.path.x[None], 8) == pytest.approx(barrier.action, rel=0.02)
    assert land.complete


def test_a_shortcut_counts_though_it_lies_within_the_doubt_of_the_coarse_polylines(shared):
    land = ts.landscape(drawn(shared, 149, 255, 1))
    (shortcut,) = (b for b in land.barriers if (b.source, b.target) == ("A3", "A2"))
    assert polyline_actions(land.model, shortcut.path.x[None], 8) == pytest.approx(shortcut.action, rel=0.02)
    assert land.states[1].potential < 29.5  # the barriers between neighbours give 32.0


def test_a_route_that_the_search_saw_only_roughly_gets_a_note():
    land = ts.landscape(ts.load("stem_cell52"), tolerance=1e-3)
    rough = replace(land, barriers=[replace(land.barriers[0], action=0.9 * land.barriers[0].action), land.barriers[1]])
    assert not any("--seed" in note for note in land.notes)
    assert any("--seed" in note and f"{land.barriers[0].source} to S1" in note for note in notes(rough))


def test_a_barrier_records_its_rivals_and_what_is_pushed():
    model = ts.load("maier_stein", {"beta": 10})
    usual, wide = (ts.landscape(model, effort=effort).barriers[0] for effort in (1, 8))
    assert wide.candidates >= 4 * usual.candidates and wide.hits > usual.hits >= 2
    # The path along the axis is a stationary one, with the action of the double well.
    assert [route.action for route in wide.alternatives[:2]] == pytest.approx([0.17002, 0.25], rel=0.01)
    assert (wide.routes, wide.pushed, wide.alternatives[1].pushed) == (2, ("y", "x"), ("x",))


def test_a_route_that_was_met_once_gets_a_note():
    land = ts.landscape(ts.load("toggle"))
    lucky = replace(land, barriers=[replace(land.barriers[0], hits=1, saddle=f"S{n}") for n in range(1, 13)])
    assert not any("--effort" in note for note in land.notes)
    assert any("--effort" in note and "A1 to S1," in note and "A1 to S12" in note for note in notes(lucky))


def test_a_gate_that_the_skeleton_lacks_is_uncovered():
    land = ts.landscape(ts.load("four_well"))
    skeleton, points = land.skeleton, land.skeleton.points
    lost = land.barriers[-1]
    rows = [row for row, name in enumerate(points.ids) if name != lost.saddle]
    columns = (column[rows] for column in (points.x, points.index, points.eigenvalues, points.hyperbolic))
    poorer = replace(
        skeleton,
        points=type(points)(tuple(points.ids[row] for row in rows), *columns),
        branches=tuple(branch for branch in skeleton.branches if branch.saddle != lost.saddle),
    )
    ((_, barriers),) = find_barriers([field_for(land.model, land.device)], [poorer], Solver(), 0)
    assert sorted(b.action for b in barriers) == pytest.approx(sorted(b.action for b in land.barriers), rel=1e-4)


def test_the_potentials_of_a_published_network_rest_on_shortcuts(shared):
    """Pushing SOX2 flips two switches at once, which no chain of barriers between neighbours shows."""
    land = ts.landscape(ts.load(shared / "networks" / "gastric48.topo"), tolerance=0.01, effort=0.5)
    adjacent = {(branch.saddle, branch.attractor) for branch in land.skeleton.branches}
    remote = [barrier for barrier in land.barriers if (barrier.saddle, barrier.source) not in adjacent]
    assert land.complete and remote and any("shortcut" in note for note in land.notes)
    for barrier in remote:
        assert polyline_actions(land.model, barrier.path.x[None], 4) == pytest.approx(barrier.action, rel=0.03)


@pytest.mark.parametrize("visible", [None, [[1.0, 0.5]]])
def test_the_compiled_descent_is_the_one_written_in_torch(visible):
    system = System.of(field_for(ts.load("multiplicative"), torch.device("cpu")))
    s = torch.linspace(0, 1, 25, dtype=torch.float64)
    x = torch.stack([torch.stack([1.5 * s - 1, bow * s * (1 - s) - 0.5], 1) for bow in (-2, 0, 3)])
    visible = visible and x.new_tensor(visible)
    compiled, plain = relax(system, x, 30, visible=visible), relax_in_torch(system, x, x[:, 0] * 0 + 1, 30, visible)
    torch.testing.assert_close((compiled.x, compiled.action), (plain.x, plain.action))


def test_where_the_noise_fades_both_descents_resolve_every_decade(typed):
    model = typed("""
        [variables]
        x = [0, 20]
        y = [0, 20]
        [reactions]
        "-> x" = "0.01 + 20*activation(y, 0.5, 2)"
        "x ->" = "x"
        "-> y" = "0.01"
        "y ->" = "y"
        """)
    system = System.of(field_for(model, torch.device("cpu")))
    x = torch.lerp(*torch.tensor([[0.02, 0.01], [18, 15]]).double(), torch.linspace(0, 1, 33).double()[:, None])[None]
    compiled, plain = relax(system, x, 200), relax_in_torch(system, x, x[:, 0] * 0 + 1, 200, None)
    torch.testing.assert_close((compiled.x, compiled.action), (plain.x, plain.action))
    assert (compiled.x[0, :, 1] < 0.5).sum() > 10  # evenly spaced, two would lie below the threshold


@pytest.mark.parametrize("count", [1, 2, 7, 32])
def test_cyclic_reduction_agrees_with_a_dense_solve(count):
    coupling, load = torch.rand((2, count, 1), dtype=torch.float64, generator=torch.Generator().manual_seed(count))
    matrix = 3 * torch.eye(count) - coupling[1:, 0].diag(1) - coupling[1:, 0].diag(-1)
    torch.testing.assert_close(solve_tridiagonal(3 + 0 * load, coupling, load), torch.linalg.solve(matrix, load))


def test_snai1_opens_a_way_out_of_a5_that_is_far_cheaper_than_the_direct_one():
    model = ts.load("emt16")
    points = ts.fixed_points(model)
    found = ts.least_action(model, *(points.x[points.ids.index(name)] for name in ("A5", "S7")), tolerance=1e-3)
    # The direct push is a local minimum, at 6.67291. Any polyline bounds the barrier from above.
    assert polyline_actions(model, found.paths[0].x[None], 20) == pytest.approx(found.action.item(), rel=0.01)
    assert found.action < 1.9


def test_a_path_that_leaves_the_domain_is_solved_between_walls_even_if_a_polyline_beats_it():
    land = ts.landscape(ts.load("lopsided_switch"))
    assert land.potential_field([[147.5758, 28.7530], [90.5536, 28.8422], [92.6598, 26.0093]]).converged.all()


def test_the_descent_in_single_precision_gives_the_caller_back_its_denormal_numbers():
    system = System.of(field_for(ts.load("emt16"), torch.device("cpu")))
    line = system.field.low + system.field.scale * torch.linspace(0.1, 0.9, 33).double()[None, :, None]
    assert relax(system, line, 2).x.dtype == torch.float32
    assert np.float32(1e-20) * np.float32(1e-20) > 0
