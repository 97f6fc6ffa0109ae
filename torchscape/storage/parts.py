"""What is added to a result folder later. Each part names the results that it belongs to, and opens only with them."""

import functools
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchscape.common.arguments import CPU
from torchscape.errors import InputError
from torchscape.storage.codec import FORMAT, Arrays, decode, from_npz, read_json, reading, to_json, to_npz
from torchscape.storage.store import HEADS, PLAN, digest, settle, write_files
from torchscape.version import __version__

Record = TypeVar("Record")


def head_of(folder: str | Path) -> Path:
    """The file that says what a folder holds: result.json, sweep.json or simulation.json."""
    folder = Path(folder)
    if folder.name in HEADS and os.path.isfile(folder):
        folder = folder.parent
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file, not a result folder. `torchscape run MODEL -o DIR` makes one.")
    if not os.path.isdir(folder):
        raise InputError(f"There is no folder {folder}. `torchscape run MODEL -o DIR` makes one.")
    settle(folder)
    for name in HEADS:
        if os.path.isfile(folder / name):
            return folder / name
    if os.path.isfile(folder / PLAN):
        raise InputError(f"The work in {folder} has no results yet. See `torchscape status` and `torchscape collect`.")
    raise InputError(f"{folder} holds no result.json, so it is not a result folder. `torchscape run` makes one.")


def fingerprint(data: Mapping[str, Any]) -> str:
    """Equal for equal results, whichever versions computed them."""
    return digest(json.dumps({**data, "versions": None}, sort_keys=True).encode())


def run_id(folder: str | Path) -> str:
    """The fingerprint of the results now in a folder."""
    with reading(head := head_of(folder)):
        return _fingerprint_of(head, digest(head.read_bytes()))


@functools.lru_cache(maxsize=8)
def _fingerprint_of(head: Path, content: str) -> str:
    """Large results are slow to parse, so it is done once for each `content`."""
    return fingerprint(read_json(head))


def holds_run(folder: Path, run: str) -> bool:
    try:
        return run_id(folder) == run
    except InputError:
        return False


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "llvmlite")}
    return {"torchscape": __version__, "python": platform.python_version(), **libraries}


def part_files(name: str, data: Any, arrays: Mapping[str, np.ndarray], run: str) -> dict[str, bytes]:
    packed = to_npz(arrays)
    return {
        f"{name}.json": to_json({"format": FORMAT, "run": run, "arrays": digest(packed), "data": data}),
        f"{name}.npz": packed,
    }


def save_part(
    folder: str | Path,
    name: str,
    data: Any,
    arrays: Mapping[str, np.ndarray],
    *,
    run: str | None = None,
    beside: Mapping[str, bytes] | None = None,
) -> None:
    """Store strict JSON data and arrays as NAME.json and NAME.npz, in one step with any files `beside` them.

    `run` is the `run_id` when the work began.
    """
    current = run_id(folder)
    if run not in (None, current):
        raise InputError(f"Another run replaced the results in {folder} meanwhile. Run this command again.")
    write_files(folder, {**part_files(name, data, arrays, current), **(beside or {})})


def open_part(folder: str | Path, name: str) -> tuple[Any, Arrays] | None:
    """What `save_part` stored, or None if there is nothing, or it belongs to other results."""
    run, file = run_id(folder), Path(folder, f"{name}.json")
    if not file.is_file():
        return None
    part = read_json(file)
    with reading(file):
        if part["run"] != run:
            return None
        return part["data"], from_npz(read_checked(Path(folder, f"{name}.npz"), part["arrays"]))


def open_records(folder: str | Path, kind: type[Record], names: Iterable[str]) -> list[Record]:
    """Those of the named parts that `open_part` finds, as records on the CPU."""
    found = []
    for name in names:
        if part := open_part(folder, name):
            with reading(Path(folder, f"{name}.json")):
                found.append(decode(kind, *part, CPU))
    return found


def read_checked(file: Path, mark: str) -> bytes:
    with reading(file):
        content = file.read_bytes()
        if digest(content) != mark:
            raise ValueError("it is not the file that was saved with these results")
    return content
