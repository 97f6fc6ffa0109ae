"""torchscape screen"""

import argparse
import math
import shlex

from torchscape.commands.inputs import given, load_equations, model_words, output_folder, solver_options
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table
from torchscape.common.arguments import Progress
from torchscape.common.text import counted, listed
from torchscape.errors import InputError
from torchscape.sweeps.screen import screen
from torchscape.sweeps.screen_result import NEW, Change, Screen, check_screen_folder


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    if args.to is None and given(args, "pairs", "confirm"):
        raise InputError("--pairs and --confirm are for the best changes. Add --to STATE, or leave them out.")
    model, folder = load_equations(args, progress, "genes to screen"), output_folder(args, "-screen")
    check_screen_folder(folder)
    options = solver_options(args) | given(args, "to", "genes", "pairs", "confirm")
    result = screen(model, progress=progress, **options)
    result.save(folder)
    words = [f"--{kind}={gene}" for kind, gene in result.changes[0].holds]
    output = paragraphs(
        f"{result.name}: {counted(len(result.changes), 'change')}; the fates are {listed(result.fates, 12)}",
        _ranked(result) if result.target else _upsets(result),
        remarks("Note", result.notes),
        remarks("Problem", result.problems),
        f"Saved in {folder}\nTo solve the first: {shlex.join(['torchscape', 'run', *model_words(args), *words])}",
    )
    return output, DONE if result.complete else DOUBTFUL


def _name(change: Change) -> str:
    return change.name + " (in doubt)" * bool(change.problems)


def _ranked(result: Screen) -> str:
    rows = [
        (rank or "", _name(change), change.outcome, change.lead if math.isfinite(change.lead) else None, change.barrier)
        + tuple(f"{share:.3g} ± {error:.2g}" for share, error in zip(change.share, change.share_error, strict=True))
        + (None,) * (len(result.eps) - len(change.share))
        for rank, change in enumerate([result.control, *result.changes])
    ]
    shares = (f"share at eps={eps:g}" for eps in result.eps)
    return table(("", "change", result.target or "", "next fate above by", "barrier out", *shares), rows, "screen.csv")


def _upsets(result: Screen) -> str:
    rows = [
        (_name(change), len(change.fates), change.fates.count(NEW), next(iter(change.fates), None))
        + (listed(result.lost(change)),)
        for change in (result.control, *result.changes)
    ]
    return table(("change", "states", "new", "deepest", "fates lost"), rows, "screen.csv")
