"""torchscape report"""

import argparse
from pathlib import Path

from torchscape import deadline
from torchscape.arguments import Progress, as_device, as_eps
from torchscape.commands import measure, run, validate
from torchscape.commands.inputs import (
    given,
    load_model,
    output_folder,
    python_model,
    refuse_model_options,
    result_folder,
)
from torchscape.commands.options import SOLVER_OPTIONS
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks
from torchscape.errors import InputError, suggestion
from torchscape.model.model import Model
from torchscape.report.render import check_report, render_report
from torchscape.storage.codec import read_json, reading
from torchscape.storage.measurements import MEASUREMENT_FILES, open_measurements
from torchscape.storage.parts import head_of
from torchscape.storage.store import SIMULATION, check_writable
from torchscape.storage.validations import VALIDATION_FILES, open_validations
from torchscape.validation.verdicts import DISAGREES

_ERROR, _SECONDS = 0.05, 20  # of the measurement


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    place = result_folder(args)
    text, code = _of_folder(place, args, progress) if place else _of_model(args, progress)
    if deadline.expired():
        late = "The time limit was reached, so parts of the report may be coarse or missing."
        return paragraphs(remarks("Problem", [late]), text), DOUBTFUL
    return text, code


def _of_folder(place: Path, args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    head = head_of(place)
    if head.name == SIMULATION:
        raise InputError(f"{head.parent} holds a simulation, which has no report. See its tables, or torchscape.open.")
    refuse_model_options(args, head.parent, "interpretation", "seed", *SOLVER_OPTIONS)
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
    for measured in open_measurements(head.parent):
        labels = dict(zip(measured.states, measured.labels, strict=True))
        problems += [cut.described(labels) for cut in measured.shortcuts]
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
    check_writable(folder, (*VALIDATION_FILES, *MEASUREMENT_FILES))
    land = run.solve_and_save(model, args, progress)
    parts, sound = [run.summary(land)], land.complete
    if land.model and len(land.states) > 1 and not args.no_validate:
        limits = {"error": _ERROR, "time_limit": _SECONDS * (args.effort or 1)}
        measured = measure.measure_and_save(land, given(args, "interpretation", "seed", "device") | limits, progress)
        parts.append(measure.summary(measured))
        sound &= not measured.shortcuts
    if land.model and land.states and not args.no_validate:
        options = given(args, "interpretation", "effort", "seed", "device")
        check, file = validate.validate_and_save(land, options, progress)
        parts.append(validate.summary(check, file))
        sound &= check.verdict != DISAGREES
    code = land.model if land.model and not land.model.equations else None
    page = render_report(
        folder, model=code, device=land.placement, progress=progress, **given(args, "axes", "grid_seconds")
    )
    return paragraphs(*parts, f"Saved in {folder}\nReport: {page}"), DONE if sound else DOUBTFUL
