"""How often a wider or an independent search beats a barrier, on random gene networks.

NETWORKS in the environment sets how many multistable networks are tried, and FIRST_SEED where they start.
"""

import itertools
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure
from independent_search import upper_bounds
from random_networks import write_network

import torchscape as ts

_BEATEN, _WIDER, _SECONDS = 0.99, 20, 40
_TOLERANCE = 2e-3  # enough to judge 1%, and most of the time then goes to the searches


def _compare(model: ts.Model, seed: int) -> Counter[str]:
    land = ts.landscape(model, device="cpu", tolerance=_TOLERANCE, time_limit=_SECONDS)
    ours = [barrier for barrier in land.barriers if barrier.path]
    if len(land.states) < 2 or not ours:
        return Counter()
    wide = ts.landscape(
        model, device="cpu", effort=_WIDER, seed=1, tolerance=_TOLERANCE, near=land, time_limit=_SECONDS
    )
    start, end = (np.stack([barrier.path.x[side].numpy() for barrier in ours]) for side in (0, -1))
    counts = Counter(networks=1, barriers=len(ours))
    for barrier, bound in zip(ours, upper_bounds(land.model, start, end, seed), strict=True):
        same = [b.action for b in wide.barriers if b.path and _place(wide, b) == _place(land, barrier)]
        found = {
            "unconverged": barrier.status == "unconverged",
            "met once": barrier.hits < 2,
            "compared": bool(same),
            "wider": min(same, default=np.inf) < _BEATEN * barrier.action,
            "independent": bound < _BEATEN * barrier.action,
            "independent loses": barrier.action < 0.95 * bound,
        }
        counts.update(name for name, holds in found.items() if holds)
        if found["wider"] or found["independent"] or found["unconverged"]:
            print(seed, barrier.source, barrier.saddle, barrier.status, barrier.action, same, bound, file=sys.stderr)
    return counts


def _place(land: ts.Landscape, barrier) -> tuple:
    """A barrier's ends, since another seed may find other fixed points, and so number them differently."""
    state = next(state for state in land.states if state.id == barrier.source)
    return tuple((state.x.round(decimals=2) + 0).tolist()), tuple((barrier.path.x[-1].round(decimals=4) + 0).tolist())


def measure() -> Iterator[Figure]:
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in itertools.count(int(os.environ.get("FIRST_SEED", 0))):
            counts += _compare(ts.load(write_network(Path(scratch), seed)), seed)
            if seed % 50 == 49:
                print(seed, dict(counts), file=sys.stderr)
            if counts["networks"] >= int(os.environ.get("NETWORKS", 10)):
                break
    detail = f"{counts['unconverged']} unconverged, {counts['met once']} met only once"
    yield Figure(f"Barriers of {counts['networks']} networks", counts["barriers"], "barriers", detail=detail)
    detail = f"of {counts['compared']} that both have"
    yield Figure(f"Beaten by 1% at {_WIDER} times the effort", counts["wider"], "barriers", at_most=0, detail=detail)
    detail = f"it was over 5% higher for {counts['independent loses']}"
    yield Figure("Beaten by 1% by an independent search", counts["independent"], "barriers", at_most=0, detail=detail)
