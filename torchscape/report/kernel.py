"""Runs a notebook through papermill in a kernel of this very interpreter, with nothing to install or register."""

import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode
from papermill.iorw import load_notebook_node

from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.errors import InputError
from torchscape.report.style import DRAW_UNTIL

_STARTUP_SECONDS = 300
_WRITING = 1.5  # seconds of a time limit that are kept for the last figure and the page
_LONGEST_SOCKET_PATH = 90
# The flags keep files in the working folder, which may come from anyone, from being imported in place of a library.
_LAUNCH = (sys.executable, "-P", "-m", "ipykernel_launcher", "--InteractiveShellApp.ignore_cwd=True")


def execute(template: Path, parameters: Mapping[str, Any], cwd: Path, progress: Progress) -> NotebookNode:
    """The notebook with its outputs. A failure is an `InputError` of a line or two."""
    notebook, section = load_notebook_node(str(template)), "Starting the notebook"
    headings = {
        cell.id: found[1]
        for cell in notebook.cells
        if cell.cell_type == "markdown" and (found := re.match(r"## (.*)", cell.source))
    }

    def announce(cell: NotebookNode, cell_index: int) -> None:
        nonlocal section
        if cell.get("id") in headings:
            section = headings[cell.id]
            progress(f"Report: {section}")

    progress(section)
    logger = logging.getLogger("papermill")
    was_disabled, logger.disabled = logger.disabled, True
    with tempfile.TemporaryDirectory(prefix="torchscape-", ignore_cleanup_errors=True) as scratch:
        log = Path(scratch, "log")
        log.touch()
        try:
            done = papermill.execute_notebook(
                notebook,
                None,
                dict(parameters),
                progress_bar=False,
                start_timeout=_STARTUP_SECONDS,
                kernel_manager_class=_manager(log),
                resources={"metadata": {"path": str(cwd)}},
                on_cell_start=announce,
            )
        except papermill.PapermillExecutionError as error:
            raise _failure(section, f"{error.ename}: {error.evalue}") from error
        except RuntimeError as error:
            last_words = log.read_text(errors="replace").strip().splitlines()[-1:]
            raise _failure(section, " ".join([f"{error}. It may have run out of memory.", *last_words])) from error
        finally:
            logger.disabled = was_disabled
    for part in (done, *done.cells):
        part.metadata.pop("papermill", None)
        part.metadata.pop("execution", None)
    return done


def _manager(log: Path) -> type[AsyncKernelManager]:
    """The kernel's profile and sockets go in the private folder of its log, so that the home folder plays no part."""
    until = str(time.time() + deadline.promised() - _WRITING)

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            return KernelSpec(argv=[*_LAUNCH, "-f", "{connection_file}"], language="python")

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            self.connection_file = str(log.with_name("kernel.json"))
            if os.name == "posix" and len(bytes(log)) < _LONGEST_SOCKET_PATH:
                self.transport, self.ip = "ipc", str(log.with_name("socket"))
            env = {**os.environ, "IPYTHONDIR": str(log.parent), "PYTHONPATH": _search_path()}
            env[DRAW_UNTIL] = until
            with log.open("wb") as stream:
                await super().start_kernel(**{**options, "env": env, "stdout": stream, "stderr": subprocess.STDOUT})

    return Manager


def _search_path() -> str:
    """Where this process finds its libraries, which may be places that a new one would not know."""
    search = [path for path in sys.path if os.path.isabs(path) and path != os.getcwd()]
    package = str(Path(__file__).parents[2])
    return os.pathsep.join(search if package in search else [package, *search])


def _failure(section: str, cause: str) -> InputError:
    cause = " ".join(cause.split())[:400].rstrip(".")
    return InputError(f'The report stopped at "{section}": {cause}. The results and any earlier report are whole.')
