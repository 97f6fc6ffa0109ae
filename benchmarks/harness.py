"""What every benchmark shares: its result, and timing in this process or a fresh one."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Figure:
    """One measured number, with its target if it has one."""

    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def holds(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest wall time of some calls, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def in_fresh_process(command: Sequence[str], env: Mapping[str, str] | None = None) -> tuple[float, float, str]:
    """Run a command to success. Returns its wall time in seconds, its peak memory in GB, and its output."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=out, stderr=err, env={**os.environ, **(env or {})})
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} exited {process.returncode}:\n{err.read()}")
        kilobytes = usage.ru_maxrss / (1024 if os.uname().sysname == "Darwin" else 1)
        return seconds, kilobytes * 1024 / 1e9, out.read()
