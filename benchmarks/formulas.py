"""Whether the formulas that are shown are right: against Ito walkers, on seeded random gene networks.

NETWORKS sets how many, at about 15 s each. KEEP names a folder in which their measurements are kept for the next run.
"""

import itertools
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure
from random_networks import write_network

import torchscape as ts
from torchscape.action.trees import lowest_exits
from torchscape.potential.rates.chains import stationary

_FIRST_SEED = 2000  # the rule was set on earlier ones
_RARITIES = (5, 10, 20)  # the lowest barrier out of the most stable state, over eps
_MOST_ERROR = 0.3  # of a measured value that counts


def measured_networks(folder: Path) -> Iterator[Path]:
    """The folders of multistable networks of 2 to 16 genes."""
    for seed in itertools.count(_FIRST_SEED):
        if not (folder / str(seed) / "measurement-ito.json").is_file():
            model = ts.load(write_network(folder, seed, 2, 16))
            if (ts.fixed_points(model).index == 0).sum() < 2 or not (land := ts.landscape(model)).complete:
                continue
            eps = max(lowest_exits(land.barriers).values()) / np.array(_RARITIES)
            found = ts.measure(land, eps, interpretation="ito", error=0.15, work=5)
            ts.save_measurement(found, land.save(folder / str(seed)))
        yield folder / str(seed)


def compared(folder: Path) -> Iterator[tuple[str, float, bool, bool]]:
    """For each measured number: its kind, ln(formula / measured), and whether each rule lets the formula through."""
    land, (found,) = ts.open(folder), ts.open_measurements(folder)
    formulas, walkers = ts.answers(land, eps=found.eps), ts.answers(land, [found], found.eps)
    with warnings.catch_warnings(action="ignore"):
        rates = land.rates(found.eps, "ito")
    exits, bare = lowest_exits(land.barriers), (stationary(rates), 1 / rates.sum(2), rates)
    for e, eps in enumerate(found.eps):
        rare = [exits[state.id] > 3 * eps for state in land.states]
        for kind, plain in zip(("shares", "escape_times", "rates"), bare, strict=True):
            shown, known = (getattr(each, kind)[e] for each in (formulas, walkers))
            for at in shown if kind == "rates" else range(len(rare)):
                if known[at].basis == "measured" and known[at].error < _MOST_ERROR * known[at].value:
                    passes = shown[at].basis == "formula"
                    gap = (shown[at].log_value if passes else float(plain[e][at].log())) - known[at].log_value
                    old = all(rare) if kind == "shares" else rare[at[0] if kind == "rates" else at]
                    yield kind, gap, passes, old and math.isfinite(gap)


def measure() -> Iterator[Figure]:
    count = int(os.environ.get("NETWORKS", 100))
    with tempfile.TemporaryDirectory() as scratch:
        folders = itertools.islice(measured_networks(Path(os.environ.get("KEEP", scratch))), count)
        kinds, gaps, passes, old = map(np.array, zip(*(row for each in folders for row in compared(each)), strict=True))
    right = np.abs(gaps) < math.log(2)
    for kind in ("shares", "escape_times", "rates", ""):
        own, name = np.char.startswith(kinds, kind), kind.replace("_", " ") or "numbers"
        detail = f"{(own & passes).sum()} of {own.sum()} are shown, in {count} networks"
        yield Figure(f"Formula {name} right to a factor of 2", 100 * right[own & passes].mean(), "%", 95, detail=detail)
    yield Figure("The same where barriers are over 3 eps", 100 * right[old].mean(), "%", detail=f"{old.sum()} pass")
