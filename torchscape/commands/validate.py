"""torchscape validate"""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchscape.commands.inputs import given, python_model
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table, wrapped
from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.errors import InputError
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.sampling.results import Shortcut
from torchscape.storage.folder import open_landscape, save_folder
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable
from torchscape.storage.validations import VALIDATION_FILES, save_validation
from torchscape.validation.judge import rounded
from torchscape.validation.verdicts import AGREES, DISAGREES, Validation


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    land = open_with_model(args.folder, args, progress)
    check, file = validate_and_save(land, given(args, "interpretation", "effort", "eps", "seed", "device"), progress)
    output = paragraphs(
        summary(check, file),
        corrected(land, check.shortcuts, progress),
        remarks("Problem", land.problems),
        f"Saved in {land.folder}",
    )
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


def corrected(land: Landscape, shortcuts: Sequence[Shortcut], progress: Progress) -> str:
    """Hand the walkers' routes to the route search, save what it finds beside the landscape, and say so."""
    if not shortcuts or deadline.expired():
        return ""
    assert land.model and land.folder
    options = {"eps": land.eps, "seed": land.seed, "device": land.placement, **asdict(land.solver)}
    better = landscape(land.model, trajectories=[cut.x for cut in shortcuts], progress=progress, **options)
    folder = save_folder(better, land.folder / "corrected")
    return wrapped(f"The walkers' routes were handed to the route search. The landscape that it found is in {folder}.")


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
