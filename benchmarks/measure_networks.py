"""Whether validation reaches every state of a gene network, and what that costs. It takes some minutes."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import Figure, timed

import torchscape as ts


def measure() -> Iterator[Figure]:
    outside = Path(os.environ.get("TORCHSCAPE_SHARED", ""), "networks", "gastric48.topo")
    for source in ["emt16", "stem_cell52", *([outside] if outside.is_file() else [])]:
        land = ts.landscape(ts.load(source), device="cpu")
        seconds, check = timed(partial(ts.validate, land, interpretation="ito"), 1)
        slopes = [trial.comparisons[0] for trial in check.trials if trial.state and trial.verdict == "agrees"]
        worst = max((abs(pair.sampled / pair.predicted - 1) for pair in slopes), default=0)
        detail = f"{check.verdict} in {seconds:.0f} s; the slopes are within {worst:.1%} of the barriers"
        yield Figure(
            f"States of {Path(source).stem} that agree", len(slopes), "states", len(land.states), detail=detail
        )
