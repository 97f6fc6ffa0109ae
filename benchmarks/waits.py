"""What a user waits for: whole commands in fresh processes, with a cold kernel cache and a warm one."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import Figure, in_fresh_process

_SECONDS = {"toggle": None, "stem_cell52": 15, "lattice38": 30, "emt16": 60}
_REPORTS = {"tang_fig1": 60, "stem_cell52": 90, "emt16": 90}


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:

        def command(line: str) -> tuple[float, float, str]:
            return in_fresh_process([sys.executable, "-m", "torchscape", *line.split()], {"TORCHSCAPE_CACHE": scratch})

        yield Figure("torchscape --help", min(command("--help")[0] for _ in range(3)), "s", at_most=0.5)
        for name, target in _SECONDS.items():
            (cold, _, _), (warm, memory, _) = (command(f"run {name} --device cpu -o {scratch}/{name}") for _ in "12")
            yield Figure(f"run {name}", warm, "s", at_most=target)
            yield Figure(f"run {name}: added by a cold cache", cold - warm, "s", at_most=60)
            yield Figure(f"run {name}: peak memory", memory, "GB", at_most=2)
        if network := next(Path(os.environ.get("TORCHSCAPE_SHARED", scratch)).glob("networks/gastric48.topo"), None):
            seconds = min(command(f"run {network} --device cpu -o {scratch}/gastric48")[0] for _ in "12")
            yield Figure("run gastric48", seconds, "s", at_most=30)
        for name, target in _REPORTS.items():
            seconds = command(f"report {name} --device cpu -o {scratch}/report-{name}")[0]
            yield Figure(f"report {name}, with its walkers' kernels cold", seconds, "s", at_most=target)
