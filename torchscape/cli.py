"""The command line. Nothing heavy is imported until a command runs, so that --help answers at once."""

import gc
import importlib
import io
import os
import re
import sys
from collections.abc import Sequence
from types import ModuleType

from torchscape.commands.options import build_parser
from torchscape.commands.terminal import BAD_INPUT, INTERRUPTED, ProgressLine, printable
from torchscape.common import deadline
from torchscape.errors import InputError


def _command(name: str, *, own_process: bool) -> ModuleType:
    """What is imported lives to the end, so the collector need not search it again and again."""
    if own_process:
        gc.disable()
    module = importlib.import_module(f"torchscape.commands.{name}")
    if own_process:
        gc.freeze()
        gc.enable()
    if own_process and "torch" in sys.modules:
        importlib.import_module("torchscape.common.memory").keep_freed_memory()
    return module


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Idle threads of torch otherwise spin for milliseconds, which makes a run five times slower on a busy machine.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
    args = build_parser().parse_args(argv)
    try:
        with (
            deadline.within(getattr(args, "time_limit", None)),
            ProgressLine(shown=not getattr(args, "quiet", True)) as progress,
        ):
            progress("Starting")
            output, status = _command(args.command, own_process=argv is None).main(args, progress)
    except InputError as error:
        print(f"torchscape: error: {printable(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or re.search("allocate memory|out of memory", str(error))):
            raise
        print(
            "torchscape: error: The work does not fit in memory. Ask for fewer steps, starts or walkers.",
            file=sys.stderr,
        )
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        resumes = " The same command resumes the work." * (args.command in ("sweep", "simulate"))
        kept = printable(str(interrupt)) or "Everything saved so far is whole."
        print(f"torchscape: interrupted. {kept}{resumes}", file=sys.stderr)
        return INTERRUPTED
    try:
        print(printable(output), flush=True)
    except BrokenPipeError:  # as after `| head`; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status
