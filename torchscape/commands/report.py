"""torchscape report"""

import argparse
import os
from pathlib import Path

from torchscape.arguments import Progress, as_device, as_eps
from torchscape.commands import run, validate
from torchscape.commands.inputs import given, load_model, output_folder, python_model
from torchscape.commands.options import SOLVER_OPTIONS
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks
from torchscape.errors import InputError, suggestion
from torchscape.model.model import Model
from torchscape.readers.load import examples
from torchscape.report.render import check_report, render_report
from torchscape.storage.codec import read_json, reading
from torchscape.storage.parts import head_of
from torchscape.storage.store import HEADS, MANIFEST, SIMULATION, check_writable
from torchscape.storage.validations import VALIDATION_FILES, open_validations
from torchscape.validation.verdicts import DISAGREES

_FOR_A_MODEL = ("set", "bounds", "noise", "ignore_events", "interpretation", "effort", "seed", *SOLVER_OPTIONS)


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    place = Path(os.path.expanduser(args.model))
    # A folder that merely shares an example's name is not meant.
    is_folder = os.path.isdir(place) and (args.model not in examples() or os.path.exists(place / MANIFEST))
    return _of_folder(place, args, progress) if is_folder or place.name in HEADS else _of_model(args, progress)


def _of_folder(place: Path, args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    head = head_of(place)
    if head.name == SIMULATION:
        raise InputError(f"{head.parent} holds a simulation, which has no report. See its tables, or torchscape.open.")
    for name in _FOR_A_MODEL:
        if getattr(args, name) is not False and getattr(args, name) not in (None, []):
            raise InputError(
                f"--{name.replace('_', '-')} cannot change the saved results in {head.parent}. "
                "Leave it out, or give the model in place of the folder."
            )
    output = args.output or head.parent
    check_report(output)
    as_device(args.device)
    eps = args.eps and as_eps(args.eps)
    with reading(head):
        problems = list(read_json(head)["problems"])
    problems += [
        f"The {check.interpretation} validation disagrees."
        for check in open_validations(head.parent)
        if check.verdict == DISAGREES
    ]
    options = given(args, "axes", "grid_seconds", "device")
    page = render_report(head.parent, out=output, model=python_model(args), eps=eps, progress=progress, **options)
    return paragraphs(remarks("Problem", problems), f"Report: {page}"), DOUBTFUL if problems else DONE


def _of_model(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    if args.python_model:
        raise InputError(f"--model goes with a result folder, and {args.model} is not one. Leave it out.")
    model, folder = load_model(args, progress), output_folder(args)
    known = model.variables if isinstance(model, Model) else []
    for name in args.axes or ():
        if name not in known:
            raise InputError(f"--axes: {model.name} has no variable {name!r}.{suggestion(name, known)}")
    check_report(folder)
    check_writable(folder, VALIDATION_FILES)
    land = run.solve_and_save(model, args, progress)
    parts, sound = [run.summary(land)], land.complete
    if land.model and land.states and not args.no_validate:
        options = given(args, "interpretation", "effort", "seed", "device")
        check, file = validate.validate_and_save(land, options, progress)
        parts.append(validate.summary(check, file))
        sound &= check.verdict != DISAGREES
    code = land.model if land.model and not land.model.equations else None
    page = render_report(
        folder, model=code, device=land.device, progress=progress, **given(args, "axes", "grid_seconds")
    )
    return paragraphs(*parts, f"Saved in {folder}\nReport: {page}"), DONE if sound else DOUBTFUL
