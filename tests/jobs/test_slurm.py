"""The tests that use `slurm` submit real jobs, to the private Slurm of .ci/slurm only."""

import os
import signal
import subprocess
import sys
import time

import pytest
import torch

import torchscape as ts
from torchscape.cli import main
from torchscape.common.files import bundled
from torchscape.jobs.pieces import Pieces, read_plan
from torchscape.jobs.slurm import queued, requeue_when_interrupted


@pytest.fixture
def slurm():
    if not os.environ.get("TORCHSCAPE_TEST_SLURM"):
        pytest.skip("needs the one-node Slurm that .ci/slurm starts")


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts a shell script on the path in place of a Slurm command."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def command(name, script):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    for name in ("srun", "squeue", "sacct"):
        command(name, "")
    command("sbatch", f"cat \"$1\" >> '{tmp_path}/submitted'; echo Submitted batch job 7")
    return command


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def cancel_one_task(folder, when_it_has=0):
    """Cancel the first of two tasks once it has saved that many pieces, and wait for the other to finish."""
    pieces = Pieces.of(folder, read_plan(folder))
    job, (_, indices) = min(queued(pieces).items())
    until(lambda: len(pieces.marked("npz") & set(indices)) >= when_it_has)
    subprocess.run(["scancel", job], check=True)
    until(lambda: not queued(pieces))
    return {file: file.stat().st_mtime_ns for file in pieces.folder.glob("*.npz")}


def test_a_sweep_resumes_after_a_task_is_cancelled(slurm, tmp_path, capsys):
    # The first task waits for the gate at its second point, so that the cancellation finds it in mid-work.
    gate, folder = tmp_path / "gate", tmp_path / "it's a sweep"

    def build(r):
        while r == 1.5 and os.environ.get("SLURM_ARRAY_TASK_ID") == "0" and not gate.exists():
            time.sleep(0.1)
        return ts.Model(lambda x: r * x - x**3, [(-3, 3)])

    def sweep(**options):
        return ts.sweep(build, {"r": [1, 1.25, 1.5, 2]}, folder=folder, cluster={"memory": "2G"}, workers=2, **options)

    assert {point.status for point in sweep(wait=False).points} == {"waiting"}
    sweep(wait=False)
    assert main(["status", str(folder)]) == 0 and "Slurm tasks:" in capsys.readouterr().out
    assert len(list(folder.glob("pieces/*/slurm/*.json"))) == 2
    saved = cancel_one_task(folder, when_it_has=1)
    assert main(["collect", str(folder)]) == 3
    assert [point.status for point in ts.open(folder).points] == ["done", "done", "waiting", "done"]
    gate.touch()
    result = sweep()
    assert [point.barriers[0]["action"] for point in result.points] == pytest.approx([0.25, 0.390625, 0.5625, 1], 1e-4)
    assert saved == {file: file.stat().st_mtime_ns for file in saved}


def test_a_sharded_ensemble_resumes_after_a_task_is_cancelled(slurm, well, well_file, tmp_path):
    folder = tmp_path / "walkers"
    command = f"simulate {well_file} -o {folder} --eps 0.2 --walkers 1000 --duration 10 --dt 0.01 --seed 3"
    command += " --shards 4 --cluster slurm --workers 2 --partition test --time 00:10:00 --memory 2G"
    assert main([*command.split(), "--no-wait"]) == 0
    saved = cancel_one_task(folder)
    assert len(saved) == 2 and main(["collect", str(folder)]) == 3
    assert main(command.split()) == 0
    assert saved == {file: file.stat().st_mtime_ns for file in saved}
    whole, sharded = ts.simulate(well, eps=0.2, walkers=1000, time=10, dt=0.01, seed=3), ts.open(folder)
    assert torch.equal(sharded.final, whole.final)
    assert torch.equal(sharded.histograms[0].counts, whole.histograms[0].counts)


@pytest.mark.parametrize("cause", ["pre-emption", "warning", "limit"])
def test_an_interrupted_task_is_queued_again(slurm, tmp_path, cause):
    folder = tmp_path / "out"

    def build(r):
        while r == 3 and "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
            time.sleep(0.1)
        return ts.Model(lambda x: r * x - x**3, [(-3, 3)])

    ts.sweep(build, {"r": [1, 2, 3]}, folder=folder, cluster="slurm", workers=1, wait=False)
    pieces = Pieces.of(folder, read_plan(folder))
    (job,) = queued(pieces)
    until(lambda: pieces.exists(0))
    command = {
        "pre-emption": "sbatch --partition=urgent --cpus-per-task=2 --mem=1G --output=/dev/null --wrap=true",
        "warning": f"scancel --signal=USR2 {job}",  # as shortly before the time limit
        "limit": f"scontrol update JobId={job} EndTime=now+3",  # a time that has just passed is refused
    }
    subprocess.run(command[cause].split(), check=True)
    until(lambda: queued(pieces).get(job, ["gone"])[0] in ("pending", "gone"))
    time.sleep(2)  # a node refuses a job in the second in which it revoked that job's credential
    subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now"], check=True)  # it would wait two minutes
    until(lambda: not queued(pieces))
    assert pieces.marked("npz") == {0, 1, 2}


@pytest.mark.parametrize(
    ("first", "state", "requeues"),
    [(signal.SIGUSR2, "TIMEOUT", 1), (signal.SIGTERM, "TIMEOUT", 1), (signal.SIGTERM, "CANCELLED", 0)],
)
def test_a_burst_of_signals_requeues_a_task_once(commands, monkeypatch, first, state, requeues):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    commands("scontrol", f"kill -TERM $$; kill -USR2 $$; echo JobId=7 JobState={state}")
    burst, calls = (signal.SIGTERM, signal.SIGUSR2), []

    def requeue(*_):
        calls.append(1)
        for number in burst if len(calls) == 1 else ():
            signal.raise_signal(number)

    before = {number: signal.signal(number, requeue) for number in burst}
    try:
        requeue_when_interrupted()
        signal.raise_signal(first)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert len(calls) == requeues


def test_a_job_can_submit_a_sweep(slurm, well_file, tmp_path):
    inner = f"{sys.executable} -m torchscape sweep {well_file} --vary r=1,2 -o out --cluster slurm --cpus 2 --no-wait"
    outer = ["sbatch", "--wait", "--ntasks=2", "--mem-per-cpu=1G", f"--wrap=srun --ntasks=1 {inner}"]
    subprocess.run(outer, cwd=tmp_path, check=True)
    pieces = Pieces.of(tmp_path / "out", read_plan(tmp_path / "out"))
    until(lambda: not queued(pieces))
    assert pieces.marked("npz") == {0, 1}


def test_memory_grows_with_the_workers_and_a_parents_variables_stay_behind(commands, well, tmp_path, monkeypatch):
    commands("sbatch", f"(cat \"$1\"; env) > '{tmp_path}/submitted'; echo Submitted batch job 7")
    for name in ("SLURM_JOB_ID", "SLURM_CPU_BIND", "SLURM_CONF", "SBATCH_ACCOUNT"):
        monkeypatch.setenv(name, "1")
    ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", cluster={"cpus": 33}, wait=False)
    lines = set((tmp_path / "submitted").read_text().splitlines())
    assert {"#SBATCH --mem=20480M", "#SBATCH --requeue", "SLURM_CONF=1", "SBATCH_ACCOUNT=1"} <= lines
    assert lines.isdisjoint({"SLURM_JOB_ID=1", "SLURM_CPU_BIND=1"}) and os.environ["SLURM_CPU_BIND"] == "1"


def test_a_job_that_slurm_refuses_is_bad_input(slurm, well, tmp_path):
    with pytest.raises(ts.InputError, match="(?s)Slurm refused.*partition"):
        ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", cluster={"partition": "nowhere"})


def test_the_gpu_config_and_flags_reach_the_batch_script(commands, well_file, tmp_path):
    config = bundled("configs") / "cluster_gpu.toml"
    command = f"sweep {well_file} --vary r=1:2:100 -o {tmp_path}/out --device cuda --no-wait --cluster {config}"
    assert main([*command.split(), "--gpus", "a100:2", "--time", "1-00:00:30"]) == 0
    lines = set((tmp_path / "submitted").read_text().splitlines())
    asked = ("array=0-3%4", "partition=gpu", "gres=gpu:a100:2", "cpus-per-task=2", "mem=16G", "time=1441")
    assert {f"#SBATCH --{option}" for option in asked} <= lines


def test_nothing_is_submitted_twice_or_blindly(commands, well, tmp_path):
    def submit():
        ts.sweep(well, {"r": [1, 2, 3]}, folder=tmp_path / "out", cluster="slurm", wait=False)
        return [line for line in (tmp_path / "submitted").read_text().splitlines() if "--array" in line]

    assert submit() == ["#SBATCH --array=0-2%3"]
    commands("squeue", "echo 7_0 RUNNING; echo 7_1 PENDING; echo 7_2 PENDING")
    assert len(submit()) == 1
    commands("squeue", "echo Unable to contact slurm controller >&2; exit 1")
    with pytest.raises(ts.InputError, match="Slurm does not answer"):
        submit()
    commands("squeue", "echo 7_0 COMPLETING; echo 7_1 PENDING")
    assert submit()[1:] == ["#SBATCH --array=0-1%2"]


def test_a_machine_without_slurm_says_so(well, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ts.InputError, match="no Slurm commands"):
        ts.sweep(well, {"r": [1]}, folder=tmp_path / "out", cluster="slurm")
    assert not (tmp_path / "out").exists()
