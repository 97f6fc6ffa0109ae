"""Barriers against the paper's method, at equal accuracy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import paper_method
import torch
from harness import Figure, timed

import torchscape as ts

ACCURACY = 1e-3
_FEWEST_STEPS, _MOST_STEPS = 100, 6400
_SAMPLED = 7  # of many barriers, the baseline solves one in this many


def _baseline(drift: paper_method.Drift, start: np.ndarray, end: np.ndarray, exact: float) -> tuple[float, int]:
    """The time at the first K that is accurate enough, and that K. The smaller ones tried before it are not counted."""
    steps, duration = _FEWEST_STEPS, paper_method.DURATION
    while steps <= _MOST_STEPS:
        seconds, action = timed(partial(paper_method.least_action, drift, start, end, steps, duration), 1)
        if abs(action / exact - 1) <= ACCURACY:
            return seconds, steps
        # Coarse steps give too little on these models, and a short duration too much.
        steps, duration = 2 * steps, duration * (2 if action > exact else 1)
    raise RuntimeError(f"The baseline gives {action} for {exact} at K = {steps // 2}.")


def _network(name: str, written_out: Callable[[ts.Model], paper_method.Drift]) -> Figure:
    model = ts.load(name)
    barriers = ts.landscape(model, tolerance=1e-6, device="cpu").barriers
    start, end = (torch.stack([barrier.path.x[side] for barrier in barriers]) for side in (0, -1))
    exact = np.array([barrier.action for barrier in barriers])
    ours, paths = timed(lambda: ts.least_action(model, start, end, tolerance=ACCURACY, device="cpu"))
    np.testing.assert_allclose(paths.action, exact, rtol=ACCURACY)
    some = (values[:: 1 if len(exact) < 5 else _SAMPLED] for values in (start.numpy(), end.numpy(), exact))
    times, steps = zip(*map(partial(_baseline, written_out(model)), *some), strict=True)
    each, theirs = ours / len(exact), float(np.mean(times))
    detail = (
        f"{each:.2f} s each against {theirs:.0f} s at K = {min(steps):,} to {max(steps):,}, over {len(times)} of them"
    )
    return Figure(f"{len(exact)} barriers of {name}", theirs / each, "times faster", at_least=30, detail=detail)


def _scattered() -> Figure:
    model, start = ts.load("maier_stein", {"beta": 1}), np.array([-1.0, 0])
    ends = np.random.default_rng(0).uniform([-1.6, -1], [-0.05, 1], (1024, 2))
    x, y = ends.T
    ours, paths = timed(lambda: ts.least_action(model, start, ends, device="cpu"))
    np.testing.assert_allclose(paths.action, (x * x - 1) ** 2 / 4 + (1 + x * x) * y * y / 2, rtol=1e-4)
    drift, few = paper_method.gradient_maier_stein(model), ends[:8]
    theirs = timed(lambda: [paper_method.least_action(drift, start, end, 2000) for end in few], 1)[0] / len(few)
    each = ours / len(ends)
    detail = f"{1e3 * each:.2f} ms each against {1e3 * theirs:.0f} ms at K = 2,000, over 8 of the paths"
    return Figure("1,024 paths of maier_stein", theirs / each, "times faster", at_least=300, detail=detail)


def measure() -> Iterator[Figure]:
    yield _scattered()
    yield _network("stem_cell52", paper_method.stem_cell)
    yield _network("lattice38", paper_method.lattice)
