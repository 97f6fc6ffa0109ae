"""The disk cache of generated kernels. Processes may share it: entries are named by content and written atomically."""

import atexit
import contextlib
import functools
import hashlib
import os
import platform
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from torchscape.common.files import write_atomically

_CHECKSUM_BYTES = 32
_JOB_IDS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")


def cache_folder() -> Path:
    """TORCHSCAPE_CACHE, else the user's cache folder, else (for a read-only home) a private temporary one."""
    return _first_usable(os.environ.get("TORCHSCAPE_CACHE"), os.environ.get("XDG_CACHE_HOME"), os.path.expanduser("~"))


@functools.cache
def _first_usable(chosen: str | None, cache_home: str | None, home: str) -> Path:
    preferred = Path(chosen) if chosen else Path(cache_home or Path(home, ".cache"), "torchscape")
    with contextlib.suppress(OSError):
        preferred.mkdir(parents=True, exist_ok=True)
        if os.access(preferred, os.W_OK):
            return preferred
    return _private_folder()


def triton_folder() -> Path:
    """In a cluster's job, a folder for this node alone, on its own disk if possible.

    Triton replaces files that others may have open, and over NFS those on other nodes then fail with a stale handle.
    """
    if not any(name in os.environ for name in _JOB_IDS):
        return cache_folder() / "triton"
    local = _private_folder()
    can_run = not os.statvfs(local).f_flag & getattr(os, "ST_NOEXEC", 0)  # Triton loads libraries from there
    return (local if can_run else cache_folder()) / f"triton-{platform.node()}"


@functools.cache
def _private_folder() -> Path:
    with contextlib.suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"torchscape-cache-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache holds machine code, so a folder that someone else could have filled will not do.
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return private
    throwaway = Path(tempfile.mkdtemp(prefix="torchscape-cache-"))
    atexit.register(shutil.rmtree, throwaway, ignore_errors=True)
    return throwaway


def entry_name(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:32]


def cached(key: str, build: Callable[[], bytes]) -> bytes:
    """The bytes stored under a key, built and stored if they are missing or damaged."""
    path = cache_folder() / f"{entry_name(key)}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
            return stored[_CHECKSUM_BYTES:]
    content = build()
    with contextlib.suppress(OSError):  # a full disk costs a recompilation, not the run
        write_atomically(path, hashlib.sha256(content).digest() + content)
    return content
