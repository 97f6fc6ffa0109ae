import errno
import os
import signal
import subprocess
import sys
import time

import pytest
import torch

import torchscape as ts
from torchscape.cli import main
from torchscape.jobs import local
from torchscape.potential import sets
from torchscape.storage.store import locked
from torchscape.sweeps import points


@pytest.fixture
def solved(monkeypatch):
    """The value of r at each landscape that this process solves for a sweep."""
    values = []

    def solve_sets(models, settings):
        values.extend(model.parameters["r"] for model in models)
        return sets.solve_sets(models, settings)

    monkeypatch.setattr(points, "solve_sets", solve_sets)
    return values


def pieces(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("pieces/*/*.npz")}


def test_a_killed_sweep_resumes_to_the_results_of_an_unbroken_one(well_file, tmp_path, solved, capsys):
    command = ["sweep", str(well_file), "--vary", "r=0.5:2:24", "--set", "c=0.2", "-q", "-o"]
    broken, unbroken = tmp_path / "broken", tmp_path / "unbroken"
    with subprocess.Popen([sys.executable, "-m", "torchscape", *command, broken, "--workers", "1"]) as process:
        while len(pieces(broken)) < 4 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        main(["status", str(broken)])
        process.kill()
    assert "is working on it" in capsys.readouterr().out
    time.sleep(0.5)
    before = pieces(broken)
    assert 4 <= len(before) < 24
    main(["status", str(broken)])
    assert f"{len(before)} of 24 pieces done\nNothing is running" in capsys.readouterr().out
    assert main(["collect", str(broken)]) == 3
    assert [point.status for point in ts.open(broken).points].count("waiting") == 24 - len(before)

    assert main([*command, str(broken), "--workers", "0"]) == 0
    assert len(solved) == 24 - len(before) // 3 * 3  # a batch that was cut short is solved whole
    assert before.items() <= pieces(broken).items()
    assert main([*command, str(unbroken), "--workers", "0"]) == 0
    for name in ("sweep.json", "sweep.csv", "bifurcations.csv"):
        assert (broken / name).read_bytes() == (unbroken / name).read_bytes()


def test_a_changed_model_or_option_is_not_mixed_in(well, tmp_path, solved):
    def run(model=well, **options):
        solved.clear()
        return ts.sweep(model, {"r": [1, 2]}, folder=tmp_path / "out", workers=0, **options)

    first = run()
    changed = run(well.with_parameters({"d": 2}))
    assert solved == [1, 2] and "differs in its model" in changed.notes[-1]
    assert ts.open(tmp_path / "out").points[0].barriers[0]["action"] == pytest.approx(0.125, rel=1e-4)
    assert "tolerance" in run(tolerance=1e-3).notes[-1] and solved == [1, 2]
    assert run().table() == first.table() and solved == []


def test_a_failed_point_is_reported_and_tried_again(well, tmp_path, solved):
    for expected in (3, 1):
        solved.clear()
        result = ts.sweep(well, {"d": [-1, 1, 2]}, folder=tmp_path / "out", workers=0)
        assert len(solved) == expected
    assert [point.status for point in result.points] == ["failed", "done", "done"]
    assert result.problems[0].startswith("Failed at d = -1: The diffusion matrix is not positive semi-definite")
    assert result.table()[0]["point_status"] == "failed" and result.occupancy()[0].isnan().all()


def test_a_full_disk_and_a_damaged_piece_cost_only_those_pieces(well, tmp_path, solved, monkeypatch):
    def fsync(descriptor):
        if len(solved) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(ts.InputError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        ts.sweep(well, {"r": [1, 2, 3]}, folder=tmp_path / "out", workers=0)
    min(pieces(tmp_path / "out")).write_bytes(b"PK")
    solved.clear()
    assert ts.sweep(well, {"r": [1, 2, 3]}, folder=tmp_path / "out", workers=0).complete
    assert solved == [1, 3]


def test_a_point_that_kills_its_worker_does_not_stop_the_rest():
    caller, built = os.getpid(), []

    def build(r):
        if os.getpid() != caller:
            built.append(r)
        if built == [2]:
            os.kill(os.getpid(), signal.SIGKILL)
        print("what a model prints does no harm")
        return ts.Model(lambda x: r * x - x**3, [(-3, 3)])

    result = ts.sweep(build, {"r": [2, 3]}, workers=1)
    assert [point.status for point in result.points] == ["failed", "done"]
    assert "fewer --workers" in result.points[0].problems[0]


def test_the_same_work_is_not_done_twice_at_once(well, tmp_path, monkeypatch):
    monkeypatch.setattr("torchscape.jobs.dispatch._PATIENCE", 0)
    ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", workers=0)
    with locked(min(pieces(tmp_path / "out")).parent), pytest.raises(ts.InputError, match="already doing this work"):
        ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", workers=0)


def test_each_gpu_gets_a_worker(monkeypatch):
    for name, answer in (("is_available", True), ("device_count", 3), ("current_device", 0)):
        monkeypatch.setattr(torch.cuda, name, lambda answer=answer: answer)
    assert local.worker_devices("cuda", None) == ["cuda:0", "cuda:1", "cuda:2"]
    assert local.worker_devices("cuda", 4) == ["cuda:0", "cuda:1", "cuda:2", "cuda:0"]
    assert local.worker_devices("cuda:1", None) == ["cuda:1"]
    assert local.worker_devices("cpu", 2) == ["cpu", "cpu"] and local.worker_devices("auto", 2) == ["auto", "auto"]


def test_a_point_too_large_for_its_gpu_is_solved_on_the_cpu(well, monkeypatch):
    def solve_together(models, settings):
        if settings.device.type == "cuda":
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve(models, settings)

    solve = sets.solve_together
    monkeypatch.setattr(sets, "solve_together", solve_together)
    monkeypatch.setattr("torchscape.potential.build.as_device", lambda device: device or torch.device("cpu"))
    monkeypatch.setattr("torchscape.jobs.pieces.as_device", lambda name: torch.device("cuda", 0))
    [point] = ts.sweep(well, {"r": [2]}, workers=0).points
    assert point.barriers[0]["action"] == pytest.approx(1, rel=1e-4) and "solved on the CPU" in point.notes[-1]


@pytest.mark.parametrize("workers", [0, 1])
def test_the_time_limit_leaves_points_to_resume(well, tmp_path, workers):
    assert (
        ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", workers=workers, time_limit=0).points[0].status == "waiting"
    )
    assert ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", workers=0).complete
