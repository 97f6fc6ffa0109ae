"""What a solve asks of a GPU, counted on a pretend one."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from harness import Figure
from pretend_gpu import LIBRARY, counts, pretend_gpu

import torchscape as ts

_TARGETS = {("toggle", "launches"): 3300, ("toggle", "synchronisations"): 58, ("emt16", "launches"): 40_000}


def _counted(work: Callable[[], Any]) -> Counter[str]:
    with pretend_gpu():
        work()
    return Counter(launches=counts["launches"], synchronisations=counts["reads"] + counts["uploads"])


def measure() -> Iterator[Figure]:
    if not LIBRARY.exists() or torch.cuda.is_available():
        return
    ends = torch.rand((1024, 2), generator=torch.Generator().manual_seed(0)) - torch.tensor([1.2, 0.5])
    cases = {
        "toggle on auto": lambda: ts.landscape(ts.load("toggle")),
        "toggle on cuda": lambda: ts.landscape(ts.load("toggle"), device="cuda"),
        "16 paths on cuda": lambda: ts.least_action(ts.load("maier_stein"), [-1, 0], ends[:16], device="cuda"),
        "1,024 paths on cuda": lambda: ts.least_action(ts.load("maier_stein"), [-1, 0], ends, device="cuda"),
        "stem_cell52 on cuda": lambda: ts.landscape(ts.load("stem_cell52"), device="cuda"),
        "emt16 on cuda": lambda: ts.landscape(ts.load("emt16"), device="cuda"),
    }
    for name, work in cases.items():
        for what, count in _counted(work).items():
            yield Figure(f"{name}: {what}", count, "", at_most=_TARGETS.get((name.split()[0], what)))
