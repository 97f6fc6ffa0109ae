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
from torchscape.validation.verdicts import AGREES, DISAGREES, Validation


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    land = open_with_model(args.folder, args, progress)
    check, file = validate_and_save(land, given(args, "interpretation", "effort", "eps", "seed", "device"), progress)
    output = paragraphs(summary(check, file), remarks("Problem", land.problems), f"Saved in {land.folder}")
    return output, DONE if land.complete and check.verdict != DISAGREES else DOUBTFUL


def open_with_model(folder: Path, args: argparse.Namespace, progress: Progress) -> Landscape:
    """A saved landscape that can be simulated."""
    progress(f"Reading {folder}")
    land = open_landscape(folder, model=python_model(args), device=args.device)
    if land.skeleton is None:
        raise InputError(f"{folder} comes from a barrier table, which has no equations to simulate.")
    if land.model is None:
        raise InputError(
            f"{folder} was solved for a model written in Python, and nothing in a result folder runs as code. "
            f"Add --model {land.source.filename if land.source else 'FILE.py'}:NAME."
        )
    return land


def validate_and_save(land: Landscape, options: dict[str, Any], progress: Progress) -> tuple[Validation, Path]:
    from torchscape.validation.validate import validate

    assert land.folder
    check_writable(land.folder, VALIDATION_FILES)
    run = run_id(land.folder)
    check = validate(land, progress=progress, **options)
    return check, save_validation(check, land.folder, run)


def summary(check: Validation, file: Path) -> str:
    pairs = [(trial, pair) for trial in check.trials for pair in trial.comparisons if pair.verdict]
    rows = [
        (pair.kind, pair.subject, trial.method, rounded(trial.eps, 3))
        + (*map(rounded, (pair.predicted, pair.sampled, pair.error), (4, 4, 1)), pair.verdict)
        for trial, pair in sorted(pairs, key=lambda item: item[1].verdict != DISAGREES)
    ]
    header = ("quantity", "of", "by", "eps", "landscape", "walkers", "error", "verdict")
    doubts = [
        wrapped(f"By {trial.method} at eps = {trial.eps:.3g}: {trial.verdict}. {trial.reason}")
        for trial in check.trials
        if trial.verdict != AGREES
    ]
    found = table(header, rows, file.name) if rows else ""
    return paragraphs(wrapped(check.summary), found, "\n".join(doubts), f"Validation: {check.verdict}")
