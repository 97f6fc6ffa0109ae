"""How time and memory grow with the size of a sparse model, each in a fresh process."""

import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import large_models
import numpy as np
from harness import Figure, in_fresh_process, timed

import torchscape as ts

# In a process of its own, where no graph is left from the load before. The first load does the imports.
_LOADING = """import sys, time, torchscape as ts, torchscape.readers.sbml.read
ts.load("toggle"); began = time.perf_counter(); ts.load(sys.argv[1]); print(time.perf_counter() - began)"""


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


def _one_path() -> list[Figure]:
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


def _whole(kind: str, size: int, scratch: Path) -> tuple[float, float, float]:
    """Seconds with a cold and a warm kernel cache, and peak memory, of a run whose barriers are right."""
    text, exact = getattr(large_models, kind)(size)
    file, out = scratch / f"{kind}{size}.toml", scratch / f"{kind}{size}"
    file.write_text(text)
    command = [sys.executable, "-m", "torchscape", "run", str(file), "--device", "cpu", "-o", str(out)]
    (cold, _, _), (warm, peak, _) = (in_fresh_process(command, {"TORCHSCAPE_CACHE": f"{out}.cache"}) for _ in "12")
    found = [barrier.action for barrier in ts.open(out).barriers]
    if len(found) != 2 or max(abs(action / exact - 1) for action in found) > 1e-4:
        raise RuntimeError(f"The barriers of {file.name} are {found}, not {exact}.")
    return cold, warm, peak


def measure() -> Iterator[Figure]:
    yield from _one_path()
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (_whole("hub", size, Path(scratch))[1] for size in (100, 300))
        detail = f"{small:.1f} s to {large:.1f} s"
        yield Figure("Time to run a hub, 100 to 300 variables", large / small, "times", at_most=3.6, detail=detail)
        for kind in ("hub", "feedback", "chain"):
            cold, warm, peak = _whole(kind, 10_000, Path(scratch))
            yield Figure(f"run {kind}, 10,000 variables", warm, "s", at_most=60, detail=f"{cold:.0f} s cold")
            yield Figure(f"run {kind}, 10,000 variables: peak memory", peak, "GB", at_most=2)
        Path(scratch, "pathway.xml").write_text(large_models.pathway(3000))
        loading = [sys.executable, "-c", _LOADING, f"{scratch}/pathway.xml"]
        seconds = min(float(in_fresh_process(loading)[2]) for _ in range(3))
        yield Figure("Loading SBML with 3,000 species", seconds, "s", at_most=5)


if __name__ == "__main__":
    _solve(int(sys.argv[1]))
