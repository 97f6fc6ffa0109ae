"""A run that is stopped early keeps what it has, and says what is missing."""

import signal
import types
from pathlib import Path

import pytest

import torchscape as ts
from torchscape.action import barriers
from torchscape.action.optimizers import descend
from torchscape.action.routes import relax
from torchscape.common import deadline
from torchscape.expressions.graph import apply, total, variable
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.potential import build

# A gradient system of nine wells, whose barriers are 11/12 and 9/4, and 1.5 times those.
WELLS = """
    [variables]
    x = [-3, 3]
    y = [-3, 3]
    [drift]
    x = "-x*(x^2 - 1)*(x^2 - 4)"
    y = "-1.5*y*(y^2 - 1)*(y^2 - 4)"
    """
HEIGHTS = 11 / 12, 9 / 4, 11 / 8, 27 / 8


@pytest.fixture
def clock(monkeypatch):
    """The deadline's clock, which moves only when `now` is set."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(deadline, "time", clock)
    return clock


@pytest.mark.parametrize("stage", ["Searching for routes", "Searching for cheaper", "Minimising"])
def test_no_descent_starts_after_the_limit_and_nothing_is_concluded(typed, clock, monkeypatch, tmp_path, stage):
    def progress(line):
        if line.startswith(stage):
            clock.now = 100.0
            monkeypatch.setattr(relax, "relax_compiled", lambda *args: pytest.fail() if args[3] else compiled(*args))
            monkeypatch.setattr(descend, "heavy", pytest.fail)

    compiled = relax.relax_compiled
    land = ts.open(ts.landscape(typed(WELLS), time_limit=100, progress=progress).save(tmp_path / "out"))
    assert len(land.barriers) == 24 and all("time limit" in barrier.reason for barrier in land.barriers)
    assert len(land.problems) == 2 and all("time limit" in problem for problem in land.problems)
    assert land.cycle_residual == 0 and not any("smooth" in note or "paths" in note for note in land.notes)
    if stage != "Searching for routes":  # what the search found is kept
        assert all(min(abs(b.action / height - 1) for height in HEIGHTS) < 0.5 for b in land.barriers)


def test_under_a_limit_some_barriers_are_finished_before_others_are_begun(typed, clock, monkeypatch):
    def progress(line):
        clock.now = 100.0 if line.startswith("Minimising") and len(shares) > 1 else clock.now

    shares, solve = [], barriers.solve_pairs
    monkeypatch.setattr(barriers, "_FEWEST_AT_ONCE", 4)
    monkeypatch.setattr(barriers, "solve_pairs", lambda *args, **more: shares.append(1) or solve(*args, **more))
    land = ts.landscape(typed(WELLS), time_limit=100, progress=progress)
    solved = [barrier.action for barrier in land.barriers if barrier.status != "unconverged"]
    assert len(solved) == 4 and all(min(abs(action / height - 1) for height in HEIGHTS) < 1e-4 for action in solved)
    assert "cut short" in land.problems[0] and "20 stayed unconverged" in land.problems[1]


def test_a_graph_that_could_not_be_compiled_in_time_becomes_a_table(clock):
    def is_table(seconds):
        printer = VectorPrinter("double", 8)
        with deadline.within(seconds), deadline.within(0):  # only the outermost limit is a promise
            printer.print_graph("graph", [total(apply("exp", variable(0) * (k + 2)) for k in range(2000))])
        return "graph.0.table" in printer.text()

    assert is_table(0.5) and not is_table(100)


def test_no_time_to_measure_keeps_the_landscape_and_says_so(cli):
    done = cli("measure toggle --time-limit 0.001 -o out")
    assert done.status == 3 and "no time to measure" in done.out and not ts.open_measurements(ts.open("out").folder)


def test_a_report_that_is_out_of_time_leaves_out_its_figures(cli):
    ts.landscape(ts.load("toggle")).save("out")
    done, page = cli("report out --time-limit 0.001"), Path("out/report.html").read_text()
    assert done.status == 3 and "The time limit left this out" in page and "2 stable states" in page


def test_at_the_time_limit_the_folder_is_written_and_the_status_is_3(cli):
    done = cli("run emt16 --time-limit 0.001 -o out")
    assert done.status == 3 and "time limit" in done.out
    assert not ts.open("out").complete


def test_ctrl_c_keeps_the_finished_barriers(cli, monkeypatch):
    def interrupted(*args):
        signal.raise_signal(signal.SIGINT)
        return with_prefactors(*args)

    with_prefactors, before = build.with_prefactors, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(build, "with_prefactors", interrupted)
    try:
        done = cli("run toggle -o out")
        assert done.status == 130 and "2 of 2 barriers finished" in done.err
        assert [barrier.status for barrier in ts.open("out").barriers] == ["converged"] * 2
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
