"""Long work in numbered pieces, each saved in one step as it finishes.

plan.json says what the work is. Its pieces live in a folder named by the plan's fingerprint, so those of another
model or other options can neither be mixed in nor be lost.
"""

import contextlib
import json
import os
import pickle
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
import numpy as np
import torch

from torchscape.common import deadline
from torchscape.common.arguments import as_device
from torchscape.common.files import write_atomically
from torchscape.errors import InputError, described
from torchscape.model.model import Source
from torchscape.storage.codec import FORMAT, Arrays, from_npz, read_json, reading, to_json, to_npz
from torchscape.storage.model_data import source_copy
from torchscape.storage.parts import fingerprint
from torchscape.storage.store import PLAN, check_kind, check_writable, settle, write_files, writing_to
from torchscape.version import __version__

_DATA = "json"


@dataclass(frozen=True)
class Pieces:
    folder: Path

    @classmethod
    def of(cls, folder: Path, plan: Mapping[str, Any]) -> "Pieces":
        return cls(folder.absolute() / "pieces" / fingerprint(plan["identity"])[:12])

    def save(self, index: int, data: Any, arrays: Arrays) -> None:
        content = to_npz({**arrays, _DATA: np.frombuffer(to_json(data), np.uint8)})
        with writing_to(self.folder):
            write_atomically(self._file(index, "npz"), content)
            self._file(index, "failed").unlink(missing_ok=True)

    def open(self, index: int) -> tuple[Any, Arrays] | None:
        """A finished piece. A damaged one counts as missing, and is computed again."""
        with contextlib.suppress(InputError), reading(self._file(index, "npz")):
            arrays = from_npz(self._file(index, "npz").read_bytes())
            return json.loads(arrays.pop(_DATA).tobytes()), arrays
        return None

    def exists(self, index: int) -> bool:
        return self._file(index, "npz").exists()

    def marked(self, suffix: str) -> set[int]:
        """The pieces that are saved (`npz`) or that failed (`failed`). One listing is quick on a network disk."""
        return {int(file.stem) for file in self.folder.glob(f"*.{suffix}") if file.stem.isdecimal()}

    def fail(self, index: int, reason: str) -> None:
        with writing_to(self.folder):
            write_atomically(self._file(index, "failed"), reason.encode(errors="replace"))

    def failure(self, index: int) -> str | None:
        try:
            return self._file(index, "failed").read_text(encoding="utf-8", errors="replace")
        except OSError:
            return None

    def reset(self, indices: Iterable[int]) -> None:
        """Clear what earlier tries left of unfinished pieces."""
        with writing_to(self.folder):
            for index in indices:
                self._file(index, "failed").unlink(missing_ok=True)
                if self.open(index) is None:
                    self._file(index, "npz").unlink(missing_ok=True)

    def _file(self, index: int, suffix: str) -> Path:
        return self.folder / f"{index:05}.{suffix}"


class Work(Protocol):
    def compute(self, index: int, device: torch.device) -> tuple[Any, Arrays]:
        """One piece, as strict JSON data and arrays."""


@dataclass(frozen=True)
class Batch:
    """Work, where it is saved, and the chains of pieces still to do. A chain runs in order, in one process."""

    work: Work
    pieces: Pieces
    chains: Sequence[Sequence[int]]
    device: str

    @property
    def indices(self) -> list[int]:
        return [index for chain in self.chains for index in chain]

    def do(self, index: int) -> None:
        """Compute and save one piece, or record why it failed. Only a failure to write is raised."""
        if self.pieces.exists(index):
            return
        try:
            data, arrays = self.work.compute(index, as_device(self.device))
        except Exception as error:
            if not deadline.expired():
                self.pieces.fail(index, described(error))
        else:
            if not deadline.expired():  # one that was cut short is done again by the command that resumes
                self.pieces.save(index, data, arrays)


@dataclass(frozen=True)
class Parcel:
    """A batch on its way to another process, with the import path that its model may need."""

    path: list[str]
    content: bytes

    @classmethod
    def of(cls, batch: Batch) -> "Parcel":
        """Raises InputError for a model that cannot be pickled."""
        # A model file is not importable, so its functions travel by value, as those of a script or notebook do.
        files = [module for name, module in list(sys.modules.items()) if name.startswith("torchscape_model_")]
        for module in files:
            cloudpickle.register_pickle_by_value(module)
        try:
            content = cloudpickle.dumps(batch)
        except Exception as error:
            raise InputError(f"The model cannot be sent to another process ({error}). Use --cluster local.") from error
        finally:
            for module in files:
                cloudpickle.unregister_pickle_by_value(module)
        return cls(
            [*map(os.path.abspath, sys.path), *(os.path.dirname(str(module.__file__)) for module in files)], content
        )

    def open(self) -> Batch:
        sys.path += [entry for entry in self.path if entry not in sys.path]
        return pickle.loads(self.content)


def out_of_memory(error: BaseException) -> bool:
    """PyTorch has an error type for this on CUDA, but on the CPU only a message."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def check_plan_folder(folder: Path, head: str, outputs: Sequence[str]) -> None:
    """Refuse, before any work is done, a folder that could not take the plan or its results."""
    check_writable(folder, (PLAN, head, *outputs))
    check_kind(folder, head, planned=True)
    if (folder / PLAN).is_file() and (earlier := _earlier_plan(folder).get("head", head)) != head:
        raise InputError(f"{folder} holds an unfinished {Path(earlier).stem}. Choose another folder with -o.")


def start_plan(
    folder: Path, head: str, identity: dict[str, Any], source: Source | None, files: dict[str, bytes], **facts: Any
) -> tuple[dict[str, Any], list[str]]:
    """Write plan.json, and return it with a note if it replaces another. `identity` is all that results depend on."""
    facts["source"], copy = source_copy(source)
    facts["inputs"] = [PLAN, *copy, *files]
    content = to_json({"format": FORMAT, "head": head, "identity": identity | {"version": __version__}, **facts})
    plan, notes = json.loads(content), []
    now, before = plan["identity"], _earlier_plan(folder)
    earlier = before.get("identity", now)
    if changed := [name for name in earlier | now if earlier.get(name) != now.get(name)]:
        notes.append(
            f"The earlier work in {folder} differs in its {' and '.join(changed)}, so its pieces are not used. "
            "They stay in pieces/, where the earlier command finds them again."
        )
    elif isinstance(before.get("pieces"), int):  # work that was extended stays so
        plan["pieces"] = max(plan["pieces"], before["pieces"])
    write_files(folder, {PLAN: to_json(plan), **copy, **files})
    return plan, notes


def extend_plan(folder: Path, plan: dict[str, Any], pieces: int) -> None:
    """Ask for more pieces of the same work."""
    plan["pieces"] = pieces
    write_files(folder, {PLAN: to_json(plan)})


def _earlier_plan(folder: Path) -> dict[str, Any]:
    try:
        return read_json(folder / PLAN)
    except InputError:
        return {}


def read_plan(folder: Path) -> dict[str, Any]:
    settle(folder)
    if not os.path.isfile(folder / PLAN):
        raise InputError(f"{folder} holds no {PLAN}. Give the folder of a `torchscape sweep` or `torchscape simulate`.")
    return read_json(folder / PLAN)
