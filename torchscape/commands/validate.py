"""torchscape validate"""

import argparse
from pathlib import Path
from typing import Any

from torchscape.arguments import Progress
from torchscape.commands.inputs import given, python_model
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table, wrapped
from torchscape.errors import InputError
from torchscape.potential.result import Landscape
from torchscape.storage.folder import open_landscape
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable
from torchscape.storage.validations import VALIDATION_FILES, save_validation
from torchscape.validation.judge import rounded
from torchscape.validation.verdicts import DISAGREES, Trial, Validation


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    progress(f"Reading {args.folder}")
    land = open_landscape(args.folder, model=python_model(args), device=args.device)
    if land.skeleton is None:
        raise InputError(f"{args.folder} comes from a barrier table, which has no equations to simulate.")
    if land.model is None:
        raise InputError(
            f"{args.folder} was solved for a model written in Python, and nothing in a result folder runs as code. "
            f"Add --model {land.source.filename if land.source else 'FILE.py'}:NAME."
        )
    check, file = validate_and_save(land, given(args, "interpretation", "effort", "eps", "seed", "device"), progress)
    output = paragraphs(summary(check, file), remarks("Problem", land.problems), f"Saved in {land.folder}")
    return output, DONE if land.complete and check.verdict != DISAGREES else DOUBTFUL


def validate_and_save(land: Landscape, options: dict[str, Any], progress: Progress) -> tuple[Validation, Path]:
    from torchscape.validation.validate import validate

    assert land.folder
    check_writable(land.folder, VALIDATION_FILES)
    run = run_id(land.folder)
    check = validate(land, progress=progress, **options)
    return check, save_validation(check, land.folder, run)


def summary(check: Validation, file: Path) -> str:
    trials = (_trial(trial, file) for trial in check.trials)
    return paragraphs(wrapped(check.summary), *trials, f"Validation: {check.verdict}")


def _trial(trial: Trial, file: Path) -> str:
    title = wrapped(
        f"eps = {trial.eps:.3g}, {trial.interpretation}, by {trial.method}: {trial.verdict}. {trial.reason}"
    )
    rows = [
        (pair.kind, pair.subject, *map(rounded, (pair.predicted, pair.sampled, pair.error), (4, 4, 1)), pair.verdict)
        for pair in sorted(trial.comparisons, key=lambda pair: pair.verdict != DISAGREES)
    ]
    header = ("quantity", "of", "landscape", "walkers", "error", "verdict")
    return f"{title}\n{table(header, rows, file.name)}" if rows else title
