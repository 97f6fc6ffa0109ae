"""The cost of a sweep against that of one run, both as commands in fresh processes with a warm kernel cache."""

import json
import sys
import tempfile
from pathlib import Path

from harness import Figure, in_fresh_process


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as scratch:

        def seconds(line: str, folder: str) -> float:
            return in_fresh_process([sys.executable, "-m", "torchscape", *line.split(), "-o", f"{scratch}/{folder}"])[0]

        run = min(seconds("run toggle", f"run{repeat}") for repeat in range(3))
        # Bistable throughout, so that every point has two barriers to solve, as the single run has.
        line = "sweep toggle --vary a=4:8:100"
        sweep, resumed = seconds(line, "sweep"), seconds(line, "sweep")
        points = json.loads(Path(scratch, "sweep", "sweep.json").read_bytes())["points"]
    if sum(len(point["barriers"]) for point in points) != 200:
        raise RuntimeError("The sweep did not solve two barriers at each of its 100 points.")
    return [
        Figure(
            "100-point sweep of toggle", sweep / run, "runs", at_most=10, detail=f"{sweep:.1f} s against {run:.1f} s"
        ),
        Figure("The same command again, once finished", resumed / run, "runs", detail=f"{resumed:.1f} s"),
    ]
