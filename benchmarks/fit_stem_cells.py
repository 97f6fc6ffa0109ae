"""The shares of Saez et al. 2022 (Cell Systems 13:12), read from data/ in TORCHSCAPE_SHARED.

The model is the one in docs/stem-cells.md. It is fitted to two conditions, and predicts the third.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure

import torchscape as ts

STATES, VARIED = ("EPI", "Tr", "AN", "PN", "M", "CE"), ["speed", "hold_on", "hold_off", "tilt_on", "tilt_off", "eps"]
CELLS = 200  # the files give no totals


def page_model() -> ts.Model:
    page = (Path(__file__).parents[1] / "docs" / "stem-cells.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "stem_cells.toml")).write_text(re.findall(r"(?s)```toml\n(.*?)```", page)[0])
        return ts.load(file)


def rows_of(folder: Path, last_day: int, first_day: float = 2.5) -> list[dict]:
    """Of the condition with FGF until that day. A file has a row for every half day from day 2."""
    shares = np.loadtxt(folder / f"Ch2-5_FGF0-{last_day}.txt")
    return [
        {"until": last_day - 2, "start": "EPI", "time": k / 2, "total": CELLS} | dict(zip(STATES, row, strict=True))
        for k, row in enumerate(shares.tolist())
        if 2 + k / 2 >= first_day
    ]


def _misplaced(first: np.ndarray, second: np.ndarray) -> float:
    """The mean percentage of cells that would have to change their type."""
    return 50 * float(np.abs(first - second).sum(1).mean())


def _shares(found: "ts.Fit") -> tuple[np.ndarray, np.ndarray]:
    return np.array([s.observed for s in found.samples]), np.array([s.expected for s in found.samples])


def fitted(folder: Path, held_out: int) -> tuple["ts.Fit", "ts.Fit"]:
    """Until FGF is withdrawn the files hold the same samples, and each of those counts once."""
    early, late = (day for day in (3, 4, 5) if day != held_out)
    rows = rows_of(folder, late) + rows_of(folder, early, early + 0.5)
    found = ts.fit(page_model(), rows, VARIED, eps=0.5, classify="nearest", seed=0)
    unseen = rows_of(folder, held_out, min(held_out, 4) + 0.5)
    return found, ts.fit(found.model, unseen, [], classify="nearest", seed=0)


def measure() -> Iterator[Figure]:
    if not (folder := Path(os.environ.get("TORCHSCAPE_SHARED", ""), "data")).is_dir():
        return
    for held_out, nearest in (4, 5), (5, 4):
        found, test = fitted(folder, held_out)
        detail = f"deviance {found.goodness.deviance:.0f} for {found.goodness.freedom:.0f}"
        yield Figure(f"Misplaced in the fit without FGF 0-{held_out}", _misplaced(*_shares(found)), "%", detail=detail)
        seen, expected = _shares(test)
        copied = np.array([[row[state] for state in test.states] for row in rows_of(folder, nearest, 4.5)])
        detail = f"{_misplaced(seen, copied / copied.sum(1, keepdims=True)):.1f}% by copying FGF 0-{nearest}"
        yield Figure("And in its prediction of that, on days 4.5 and 5", _misplaced(seen, expected), "%", detail=detail)
