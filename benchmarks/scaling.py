"""One path of a sparse model at 100 and at 1,000 variables, each in a fresh process."""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Figure, in_fresh_process, timed

import torchscape as ts


def ring(size: int) -> "ts.Model":
    """f = -(1 + Q) grad phi on a ring, with phi = sum of x^2/2 + x^4/4 + (x - next)^2/4 and Q between neighbours."""
    lines = ["[variables]", *(f"x{i} = [-2, 2]" for i in range(size)), "[definitions]"]
    sides = [(i, (i - 1) % size, (i + 1) % size) for i in range(size)]
    lines += [f"g{i} = '2*x{i} + x{i}^3 - (x{a} + x{b})/2'\nq{i} = '0.5 + sin(x{i})/4'" for i, a, b in sides]
    lines += ["[drift]", *(f"x{i} = 'q{a}*g{a} - g{i} - q{i}*g{b}'" for i, a, b in sides)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ring.toml").write_text("\n".join(lines))
        return ts.load(Path(folder, "ring.toml"))


def _solve(size: int) -> None:
    """Every variable moves along this path."""
    model, end = ring(size), np.random.default_rng(0).uniform(-1, 1, size)
    exact = (end**2 / 2 + end**4 / 4 + (end - np.roll(end, 1)) ** 2 / 4).sum()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, paths = timed(lambda: ts.least_action(model, 0 * end, end, device="cpu"))
    if paths.status != ["converged"] or abs(paths.action.item() / exact - 1) > 1e-4:
        raise RuntimeError(f"The action at N = {size} is {paths.action.item()}, {paths.status}.")
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


def measure() -> list[Figure]:
    def run(size: int) -> tuple[float, float, float]:
        for _ in range(2):  # the first fills the kernel cache
            _, peak, output = in_fresh_process([sys.executable, __file__, str(size)])
        seconds, added = map(float, output.split())
        return seconds, added, peak

    small, large = run(100), run(1000)
    times = f"{small[0]:.2f} s to {large[0]:.2f} s"
    return [
        Figure("Time for a path, 100 to 1,000 variables", large[0] / small[0], "times", at_most=12, detail=times),
        Figure("Memory that it adds, 100 to 1,000 variables", large[1] / small[1], "times", at_most=12),
        Figure("Peak memory at 1,000 variables", large[2], "GB", at_most=2),
    ]


if __name__ == "__main__":
    _solve(int(sys.argv[1]))
