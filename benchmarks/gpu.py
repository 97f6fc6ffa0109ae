"""CUDA against the CPU: the same numbers, and how much sooner. Without a GPU there is nothing to measure."""

from collections.abc import Callable, Iterator

import torch
from harness import Figure, timed
from torch import Tensor

import torchscape as ts


def _compared(name: str, work: Callable[[str], Tensor], tolerance: float) -> Iterator[Figure]:
    # Copying the result back waits for the GPU.
    (slow, expected), (fast, found) = (timed(lambda device=device: work(device).cpu()) for device in ("cpu", "cuda"))
    gap = float((found - expected).abs().max() / expected.abs().max())
    yield Figure(f"{name}: CUDA differs from the CPU by", gap, "of the largest value", at_most=tolerance)
    yield Figure(f"{name} on CUDA", slow / fast, "times faster", detail=f"{fast:.2f} s, {torch.cuda.get_device_name()}")


def measure() -> Iterator[Figure]:
    if not torch.cuda.is_available():
        return
    lattice, stem, wells = ts.load("lattice38"), ts.load("stem_cell52"), ts.load("maier_stein")
    ends = torch.rand((16_384, 2), generator=torch.Generator().manual_seed(0)) - torch.tensor([1.2, 0.5])
    walk = {"interpretation": "ito", "start": stem.bounds.mean(1), "walkers": 10**6, "time": 5.0, "dt": 0.01}

    def barriers(device: str) -> Tensor:
        return torch.tensor([barrier.action for barrier in ts.landscape(lattice, device=device).barriers])

    yield from _compared("Barriers of lattice38", barriers, 2e-4)
    yield from _compared(
        "16,384 paths", lambda device: ts.least_action(wells, [-1, 0], ends, device=device).action, 2e-4
    )
    yield from _compared("A million walkers", lambda device: ts.simulate(stem, 0.01, device=device, **walk).mean, 1e-3)
