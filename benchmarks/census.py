"""A folder of SBML files: the outcome and time of each, checked against libroadrunner from the file's initial state.

`python benchmarks/census.py FOLDER` prints a row for each file. `run.py census` sums up `$TORCHSCAPE_SHARED/sbml`.
Times cover loading, compiling, the search and the barriers, but not starting Python.
"""

import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import Figure

import torchscape as ts
from torchscape.dynamics.skeleton import Skeleton

_TIME_LIMIT = 120


class Row(NamedTuple):
    file: str
    outcome: str  # complete, incomplete or refused
    seconds: float
    check: str  # agrees, differs, or why there is no comparison
    detail: str


def compared(path: Path, model: ts.Model, skeleton: Skeleton) -> str:
    """Whether libroadrunner ends on the attractor that we say the initial values lead to."""
    import roadrunner

    if skeleton.initial is None:
        return "no attractor"
    if cycle := next((cycle for cycle in skeleton.cycles if cycle.id == skeleton.initial), None):
        decay = -np.log(max(float(cycle.multipliers[1:].abs().max()), 0.5)) / cycle.period
        ours, slack = cycle.x.cpu().numpy(), 0.02
    else:
        row = skeleton.points.ids.index(skeleton.initial)
        decay = max(-float(skeleton.points.eigenvalues[row, 0].real), 1e-12)
        ours, slack = skeleton.points.x[row : row + 1].cpu().numpy(), 1e-4
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    try:
        runner = roadrunner.RoadRunner(str(path))
        species = {*runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds()}
        names = [f"[{name}]" if name in species else name for name in model.variables]
        runner.integrator.relative_tolerance, runner.integrator.maximum_num_steps = 1e-9, 10**6
        runner.integrator.absolute_tolerance = 1e-13 * float(model.scale.min())
        theirs = np.array(runner.simulate(0, 100 / decay, 201, names))[-8:]
    except RuntimeError:
        return "libroadrunner fails"
    unit = np.abs(ours).max(0) + 1e-3 * model.scale.numpy()
    gaps = (np.abs(theirs[:, None] - ours) / unit).max(2).min(1)
    return "agrees" if np.median(gaps) < slack else "differs"


def census(folder: Path) -> Iterator[Row]:
    for path in sorted(folder.glob("*.xml")):
        began = time.perf_counter()
        try:
            land = ts.landscape(ts.load(path), device="cpu", time_limit=_TIME_LIMIT)
        except ts.InputError as error:
            yield Row(path.name, "refused", time.perf_counter() - began, "", str(error).removeprefix(f"{path}: "))
            continue
        seconds, outcome = time.perf_counter() - began, "complete" if land.complete else "incomplete"
        detail = f"{len(land.states)} states, {len(land.barriers)} barriers. {''.join(land.problems[:1])}"
        yield Row(path.name, outcome, seconds, compared(path, land.model, land.skeleton), detail)


def summary(rows: list[Row]) -> Iterator[Figure]:
    def tally(words: list[str]) -> str:
        return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common() if word)

    slowest, checks = max(rows, key=lambda row: row.seconds), [row.check for row in rows]
    median, outcomes = statistics.median(row.seconds for row in rows), tally([row.outcome for row in rows])
    yield Figure("SBML census: the median file", median, "s", at_most=10, detail=outcomes)
    yield Figure("SBML census: the slowest file", slowest.seconds, "s", at_most=120, detail=slowest.file)
    share = 100 * checks.count("agrees") / max(1, checks.count("agrees") + checks.count("differs"))
    yield Figure("SBML census: initial attractor as in libroadrunner", share, "%", at_least=100, detail=tally(checks))


def measure() -> Iterator[Figure]:
    if rows := list(census(Path(os.environ.get("TORCHSCAPE_SHARED", "."), "sbml"))):
        yield from summary(rows)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not any(Path(sys.argv[1]).glob("*.xml")):
        sys.exit("Give one folder that holds SBML files named *.xml.")
    print("| File | Outcome | Seconds | libroadrunner | Detail |\n| --- | --- | --- | --- | --- |")
    found = []
    for each in census(Path(sys.argv[1])):
        print(f"| {each.file} | {each.outcome} | {each.seconds:.1f} | {each.check} | {each.detail[:140]} |", flush=True)
        found.append(each)
    print(
        "",
        *(f"{figure.name}: {figure.value:.3g} {figure.unit} ({figure.detail})" for figure in summary(found)),
        sep="\n",
    )
