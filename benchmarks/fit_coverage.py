"""Whether 95% intervals cover the truth: 100 seeded experiments on the tilted well, with exact shares."""

from collections.abc import Iterator

import numpy as np
from exact_counts import exact_share, fixed_points, passage_time, tilted_well, time_courses
from harness import Figure

import torchscape as ts

# The range of eps, a factor on the tilt, and the times. The rate formula fails in the last.
REGIMES = [((0.045, 0.06), 1, (100, 400, 1600))] * 3 + [
    ((0.07, 0.1), 1, (15, 60, 250)),
    ((0.15, 0.25), 2.5, (2, 6, 20)),
]
DOSE = 0.5  # that no experiment has, for what follows from the fit


def experiment(seed: int) -> tuple[list[bool], list[bool], bool]:
    """Whether h, c and eps are covered; in every third, a barrier, a share and a time; and any alarm."""
    random, (noises, tilt, times) = np.random.default_rng(seed), REGIMES[seed % len(REGIMES)]
    truth = {
        "h": tilt * random.uniform(-0.02, 0.04),
        "c": tilt * random.uniform(0.02, 0.06),
        "eps": random.uniform(*noises),
    }
    found = ts.fit(tilted_well(), time_courses(**truth, times=times, random=random), list(truth), eps=0.08, seed=seed)
    derived = []
    if seed % 3 == 0:
        tilt, eps = truth["h"] + DOSE * truth["c"], truth["eps"]
        rise = np.diff(np.polyval([1 / 4, 0, -1 / 2, -tilt, 0], fixed_points(tilt)))[0]
        exact = rise, 1 - exact_share(tilt, eps, None), passage_time(tilt, eps)
        own = [each for each in found.predict({"dose": DOSE}, work=1) if each.state == "x low"]
        derived = [each.low <= value <= each.high for each, value in zip(own, exact, strict=True)]
    covered = [low <= truth[name] <= high for name, (low, high) in found.intervals.items()]
    return covered, derived, bool(found.problems or found.undetermined)


def measure() -> Iterator[Figure]:
    covered, derived, alarms = zip(*map(experiment, range(100)), strict=True)
    detail = "h, c and eps in {}, {} and {} of 100".format(*np.sum(covered, 0))
    yield Figure("Intervals of parameters that cover the truth", 100 * np.mean(covered), "%", 92, 98.5, detail)
    shown = np.concatenate(derived)
    yield Figure("Those of barriers, shares and times", 100 * shown.mean(), "%", 88, detail=f"of {len(shown)}")
    yield Figure("Fits with a problem, or an undetermined parameter", sum(alarms), "of 100", at_most=10)
