"""From parsed options to the library's arguments."""

import argparse
from pathlib import Path
from typing import Any

from torchscape.arguments import Progress
from torchscape.commands.options import SOLVER_OPTIONS
from torchscape.model.load import load
from torchscape.model.model import Model
from torchscape.model.table import BarrierTable


def load_model(args: argparse.Namespace, progress: Progress) -> Model | BarrierTable:
    progress(f"Reading {args.model}")
    return load(
        args.model,
        dict(args.set) or None,
        noise=args.noise,
        ignore_events=args.ignore_events,
        bounds=dict(args.bounds) or None,
    )


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were set. The library takes the rest from the model's [run] section, or its own defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, "eps", "device", "seed", *SOLVER_OPTIONS)


def output_folder(args: argparse.Namespace, suffix: str = "") -> Path:
    if args.output:
        return Path(args.output).expanduser()
    return Path("results", f"{Path(args.model).stem}{suffix}")
