"""From parsed options to the library's arguments."""

import argparse
import os
from pathlib import Path
from typing import Any

from torchscape.commands.options import MODEL_OPTIONS, SLURM_OPTIONS, SOLVER_OPTIONS
from torchscape.commands.values import number
from torchscape.common.arguments import Progress
from torchscape.errors import InputError
from torchscape.model.checks import check_autonomous
from torchscape.model.model import Model
from torchscape.model.table import BarrierTable
from torchscape.potential.markers import with_markers
from torchscape.readers.load import examples, load
from torchscape.readers.markers import read_markers
from torchscape.storage.store import HEADS, MANIFEST


def load_model(args: argparse.Namespace, progress: Progress, /, **parameters: float) -> Model | BarrierTable:
    """For a command that needs equations that stay the same."""
    if isinstance(model := read_model(args, progress, **parameters), Model):
        check_autonomous(model)
    return model


def read_model(args: argparse.Namespace, progress: Progress, /, **parameters: float) -> Any:
    progress(f"Reading {args.model}")
    model = load(
        args.model,
        dict(args.set) | parameters or None,
        noise=args.noise,
        ignore_events=args.ignore_events,
        bounds=dict(args.bounds) or None,
        at_time=args.at_time,
        racipe_row=args.racipe_row,
        knockout=args.knockout,
        overexpress=dict(map(_gene_and_level, args.overexpress)),
    )
    if args.markers and not isinstance(model, Model):
        raise InputError(f"{args.model} is a barrier table, which has no variables to be markers. Leave out --markers.")
    return with_markers(model, read_markers(args.markers, model.species)) if args.markers else model


def _gene_and_level(text: str) -> tuple[str, Any]:
    gene, equals, level = text.partition("=")
    try:
        return gene.strip(), number(level) if equals else None
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--overexpress {gene}: {error}.") from None


def load_equations(args: argparse.Namespace, progress: Progress, needed: str = "equations to simulate") -> Model:
    if not isinstance(model := load_model(args, progress), Model):
        raise InputError(f"{args.model} is a barrier table, which has no {needed}.")
    return model


def model_words(args: argparse.Namespace) -> list[str]:
    """The words that load the same model in another command."""
    words = [args.model]
    words += [word for name, value in args.set for word in ("--set", f"{name}={value!r}")]
    words += [word for name, (low, high) in args.bounds for word in ("--bounds", f"{name}={low!r}:{high!r}")]
    others = given(args, "noise", "at_time", "racipe_row", "markers")
    words += [f"--{name.replace('_', '-')}={value}" for name, value in others.items()]
    words += [f"--{kind}={gene}" for kind in ("knockout", "overexpress") for gene in getattr(args, kind)]
    return words + ["--ignore-events"] * args.ignore_events


def result_folder(args: argparse.Namespace) -> Path | None:
    """The saved result that DIR_OR_MODEL names, or None where it names a model."""
    place = Path(os.path.expanduser(args.model))
    # A folder that merely shares an example's name is not meant.
    is_folder = os.path.isdir(place) and (args.model not in examples() or os.path.exists(place / MANIFEST))
    return place if is_folder or place.name in HEADS else None


def refuse_model_options(args: argparse.Namespace, folder: Path, *others: str) -> None:
    """Refuse the options of the model, and these others, which cannot change a saved result."""
    for name in (*MODEL_OPTIONS, *others):
        if getattr(args, name) is not False and getattr(args, name) not in (None, []):
            raise InputError(
                f"--{name.replace('_', '-')} cannot change the saved results in {folder}. "
                "Leave it out, or give the model in place of the folder."
            )


def python_model(args: argparse.Namespace) -> Model | None:
    """The model that --model names for a saved result."""
    model = load(args.python_model) if args.python_model else None
    if isinstance(model, BarrierTable):
        raise InputError(f"--model takes a model written in Python, as FILE.py:NAME. {args.python_model} is a table.")
    return model


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were set. The library takes the rest from the model's [run] section, or its own defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, "eps", "device", "seed", *SOLVER_OPTIONS)


def cluster_options(args: argparse.Namespace) -> dict[str, Any]:
    from torchscape.jobs.cluster import slurm_options  # slow to import, and most commands have no jobs

    flags = given(args, *SLURM_OPTIONS)
    if args.cluster == "local" and flags:
        name = next(iter(flags))
        hint = " The walkers' own time is --duration." * (name == "time" and args.command == "simulate")
        raise InputError(f"--{name} is an option of Slurm. Add --cluster slurm, or leave it out.{hint}")
    cluster = "local" if args.cluster == "local" else slurm_options(args.cluster) | flags
    return {"cluster": cluster, "workers": args.workers, "wait": not args.no_wait}


def output_folder(args: argparse.Namespace, suffix: str = "") -> Path:
    return args.output or Path("results", f"{Path(args.model).stem}{suffix}")
