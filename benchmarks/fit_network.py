"""Ten parameters of a network of 16 genes, read from networks/emt16.tpo in TORCHSCAPE_SHARED."""

import itertools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from harness import Figure

import torchscape as ts
from torchscape.kernels.select import field_for

EPS, CELLS, DT, TIMES = 0.012, 500, 0.02, (5, 15, 45)
TRUTH = {
    "Zeb1.production": 1.1,
    "Grhl2.production": 0.9,
    "Klf5.production": 1.15,
    "Trp63.production": 0.92,
    "Cebpa.production": 1.1,
    "Zeb1.activates.Zeb1": 1.3,
    "Grhl2.inhibits.Zeb1": 0.7,
    "Zeb1.inhibits.Grhl2": 1.4,
    "Trp63.activates.Trp63": 1.3,
}
TREATMENTS = {}, {"Zeb1.decay": 0.8}, {"Grhl2.decay": 1.4}, {"Klf5.decay": 1.4}, {"Trp63.decay": 1.4}
STATES = "Vim low, Klf5 low", "Vim low, Klf5 high", "Vim high, Klf5 low", "Vim high, Klf5 high"


def _cells(model: ts.Model, start: torch.Tensor, duration: float, random: torch.Generator) -> list[int]:
    """Euler's steps, and then the flow without noise."""
    drift, x = field_for(model, start.device).drift, start.repeat(CELLS, 1)
    for _ in range(round(duration / DT)):
        x = (x + DT * drift(x) + math.sqrt(2 * EPS * DT) * torch.randn(x.shape, generator=random)).abs()
    for _ in range(300):
        x = x + 0.2 * drift(x)
    return torch.bincount(_kind(model, x), minlength=4).tolist()


def _kind(model: ts.Model, x: torch.Tensor) -> torch.Tensor:
    return 2 * (x[:, model.variables.index("Vim")] > 0.4) + (x[:, model.variables.index("Klf5")] > 0.3)


def measure() -> Iterator[Figure]:
    if not (file := Path(os.environ.get("TORCHSCAPE_SHARED", ""), "networks", "emt16.tpo")).is_file():
        return
    model, random, rows = ts.load(file), torch.Generator().manual_seed(0), []
    for treatment in TREATMENTS:
        x = ts.landscape(true := model.with_parameters(TRUTH | treatment)).positions
        for start, duration in itertools.product((0, 2), TIMES):
            counts = _cells(true, x[_kind(model, x) == start][0], duration, random)
            rows.append(treatment | {"start": STATES[start], "time": duration} | dict(zip(STATES, counts, strict=True)))
    began = time.process_time()
    found = ts.fit(model, rows, [*TRUTH, "eps"], eps=0.02, seed=0)
    seconds, truth = time.process_time() - began, TRUTH | {"eps": EPS}
    detail = f"{len(rows)} samples; deviance {found.goodness.deviance:.0f} for {found.goodness.freedom:.0f}"
    yield Figure("Ten parameters of emt16.tpo", seconds, "s of processor time", at_most=300, detail=detail)
    covered = sum(low <= truth[name] <= high for name, (low, high) in found.intervals.items())
    yield Figure("Intervals that cover the truth", covered, "of 10", 8, detail=f"undetermined: {found.undetermined}")
