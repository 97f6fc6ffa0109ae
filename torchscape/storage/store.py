"""Changes to an output folder: whole or not at all, and only ever to files that we wrote.

`manifest.json` lists our files with their digests. A change is first written in full to a draft folder, so that a
full disk stops it before anything old is touched. Renaming the draft commits it. The old files then go and the new
ones move in, and whoever comes next finishes that if the process died half-way.
"""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from filelock import FileLock

from torchscape.common.files import write_atomically
from torchscape.errors import InputError

MANIFEST, PLAN = "manifest.json", "plan.json"
RESULT, SWEEP, SIMULATION, SCAN, FATES = "result.json", "sweep.json", "simulation.json", "scan.json", "fates.json"
FIT, SCREEN = "fit.json", "screen.json"
# Each of these vouches for the files beside it, so it is the first to go and the last to come.
HEADS = (RESULT, SWEEP, SIMULATION, SCAN, FATES, FIT, SCREEN)
SOURCE_PREFIX = "model-"
_LOCK, _DRAFT, _COMMITTED, _OUTGOING = ".torchscape-lock", ".torchscape-draft", ".torchscape-commit", ".outgoing"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def check_writable(folder: str | Path, names: Iterable[str] = ()) -> None:
    """Refuse, before any work is done, a folder that cannot be written or where those names are someone else's."""
    folder = Path(folder)
    with writing_to(folder):
        nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder. Choose another place with -o.")
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\n")
        settle(folder)
        _refuse_foreign(folder, names, _owned(folder))


def check_kind(folder: Path, head: str, *, planned: bool = False) -> None:
    """Hours of a sweep must not give way to one run that was sent to the same folder, nor the reverse."""
    others = [name for name in HEADS if name != head] + [PLAN] * (not planned)
    with writing_to(folder):
        found = [name for name in others if name in _owned(folder)]
    if found:
        raise InputError(f"{folder} holds results of another kind ({found[0]}). Choose another folder with -o.")


def write_files(
    folder: str | Path, files: Mapping[str, bytes | str], *, keep: Callable[[str], bool] = lambda name: True
) -> None:
    """Put files in a folder in one step, and remove those of our earlier files that `keep` rejects.

    A file of ours that the user has since edited is never lost: it is set aside as NAME.edited.SUFFIX.
    """
    folder = Path(folder)
    contents = {name: item.encode() if isinstance(item, str) else item for name, item in files.items()}
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            _finish(folder)
            owned = _owned(folder)
            for name in [name for name in contents if name not in owned and _holds(folder / name, contents[name])]:
                del contents[name]
            _refuse_foreign(folder, contents, owned)
            outgoing = {name: mark for name, mark in owned.items() if name in contents or not keep(name)}
            listed = {name: mark for name, mark in owned.items() if name not in outgoing}
            listed |= {name: digest(content) for name, content in contents.items()}
            contents[MANIFEST] = json.dumps({"torchscape_files": listed}, indent=1).encode()
            contents[_OUTGOING] = json.dumps(outgoing).encode()
            draft = folder / _DRAFT
            shutil.rmtree(draft, ignore_errors=True)
            try:
                draft.mkdir()
                for name, content in contents.items():
                    write_atomically(draft / name, content)
                draft.rename(folder / _COMMITTED)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
                _finish(folder)


def settle(folder: Path) -> None:
    """Finish a change that was committed but cut short. Readers call this first."""
    if os.path.isdir(folder / _COMMITTED):
        with writing_to(folder), locked(folder):
            _finish(folder)


@contextlib.contextmanager
def locked(folder: Path, seconds: float = -1) -> Iterator[None]:
    """Keep other processes out of a folder; TimeoutError if one stays in it that long. A killed one lets go.

    Some cluster file systems have no locks, and then nothing is kept out. filelock would put a marker file in their
    place, which outlives a killed job.
    """
    with FileLock(folder / _LOCK).acquire(seconds) if _has_locks(folder) else contextlib.nullcontext():
        yield


def _has_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn a failure of the disk into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Earlier results are whole. "
            "Free some space or check the permissions, or choose another folder with -o."
        ) from error


def _finish(folder: Path) -> None:
    committed = folder / _COMMITTED
    if not committed.is_dir():
        return
    if (committed / _OUTGOING).exists():
        outgoing = _plain_names(json.loads((committed / _OUTGOING).read_bytes()))
        for name in sorted(outgoing, key=lambda name: name not in HEADS):
            _retire(folder / name, outgoing[name])
        (committed / _OUTGOING).unlink()
    for file in sorted(committed.iterdir(), key=lambda file: file.name in HEADS):
        file.replace(folder / file.name)
    committed.rmdir()


def _retire(file: Path, mark: str) -> None:
    if file.is_file() and digest(file.read_bytes()) == mark:
        file.unlink()
    elif os.path.lexists(file) and not file.name.startswith(SOURCE_PREFIX):  # an edited model stays where it is used
        spares = (file.with_suffix(f".edited{count or ''}{file.suffix}") for count in itertools.count())
        file.rename(next(spare for spare in spares if not os.path.lexists(spare)))


def _owned(folder: Path) -> dict[str, str]:
    if not os.path.lexists(folder / MANIFEST):
        return {}
    try:
        listed = _plain_names(json.loads((folder / MANIFEST).read_bytes())["torchscape_files"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _foreign(folder / MANIFEST) from None
    # A copy of the model that the user has edited is theirs from then on.
    return {
        name: mark
        for name, mark in listed.items()
        if not name.startswith(SOURCE_PREFIX)
        or (folder / name).is_file()
        and digest((folder / name).read_bytes()) == mark
    }


def _plain_names(listed: dict[str, str]) -> dict[str, str]:
    """A folder may come from anyone, so its lists must not reach outside it."""
    return {name: mark for name, mark in listed.items() if name == Path(name).name and name.strip(".")}


def _holds(file: Path, content: bytes) -> bool:
    return file.is_file() and file.read_bytes() == content


def _refuse_foreign(folder: Path, names: Iterable[str], owned: Mapping[str, str]) -> None:
    for name in names:
        if name not in owned and os.path.lexists(folder / name):
            raise _foreign(folder / name)


def _foreign(file: Path) -> InputError:
    return InputError(
        f"{file} would be overwritten, and torchscape has no record of writing it. "
        "Move it, or choose another folder with -o."
    )
