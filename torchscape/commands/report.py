"""torchscape report"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torchscape.commands import numbers, run, validate
from torchscape.commands.inputs import (
    given,
    load_model,
    output_folder,
    python_model,
    refuse_model_options,
    result_folder,
)
from torchscape.commands.options import FIGURE_OPTIONS, SOLVER_OPTIONS
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks
from torchscape.common import deadline
from torchscape.common.arguments import Progress, as_device, as_eps
from torchscape.errors import InputError, suggestion
from torchscape.model.figure_options import checked_options
from torchscape.model.model import Model
from torchscape.report.measured import measured
from torchscape.report.render import check_report, render_report
from torchscape.report.style import check_options
from torchscape.sampling.results import Measurement
from torchscape.storage.codec import read_json, reading
from torchscape.storage.measurements import MEASUREMENT_FILES, open_measurements
from torchscape.storage.parts import head_of
from torchscape.storage.store import SIMULATION, check_writable
from torchscape.storage.validations import VALIDATION_FILES, open_validations
from torchscape.validation.verdicts import DISAGREES, Validation

_DRAWING = 15  # seconds of a time limit that are kept for drawing the page
# For all the states together. The first screen comes first, so there is less where that wanted more work than it had.
_VALIDATION_EFFORT, _LEFTOVER_EFFORT = 0.3, 0.1


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    place = result_folder(args)
    check_options(checked_options(given(args, *FIGURE_OPTIONS)))
    with deadline.within(max(deadline.remaining() - _DRAWING, deadline.remaining() / 2)):
        text, problems, page = _of_folder(place, args, progress) if place else _of_model(args, progress)
        if deadline.expired():
            problems.append("The time limit was reached, so parts of the report may be coarse or missing.")
    return paragraphs(text, remarks("Problem", problems), page), DOUBTFUL if problems else DONE


def _disagreements(checks: Sequence[Validation], measurements: Sequence[Measurement]) -> list[str]:
    found = [f"The {check.interpretation} validation disagrees." for check in checks if check.verdict == DISAGREES]
    for each in measurements:
        found += [cut.described(dict(zip(each.states, each.labels, strict=True))) for cut in each.shortcuts]
    return found


def _of_folder(place: Path, args: argparse.Namespace, progress: Progress) -> tuple[str, list[str], str]:
    """What to print first, the problems, and what to print last."""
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
    options = given(args, "axes", "grid_seconds", "device", "markers", *FIGURE_OPTIONS)
    page = render_report(head.parent, out=output, model=python_model(args), eps=eps, progress=progress, **options)
    problems += _disagreements(open_validations(head.parent), open_measurements(head.parent))
    return "", problems, f"Report: {page}"


def _of_model(args: argparse.Namespace, progress: Progress) -> tuple[str, list[str], str]:
    if args.python_model:
        raise InputError(f"--model goes with a result folder, and {args.model} is not one. Leave it out.")
    model, folder = load_model(args, progress), output_folder(args)
    known = model.variables if isinstance(model, Model) else []
    for name in args.axes or ():
        if name not in known:
            raise InputError(f"--axes: {model.name} has no variable {name!r}.{suggestion(name, known)}")
    check_options(model.defaults.get("figure", {}))
    check_report(folder)
    check_writable(folder, (*VALIDATION_FILES, *MEASUREMENT_FILES))
    with deadline.within(None, firm=True):
        land = run.solve_and_save(model, args, progress)
    effort, options = args.effort or 1, given(args, "interpretation", "seed", "device")
    found = measured(land, land.eps, effort=effort, store=True, progress=progress, **options)
    parts, checks = [run.details(land, *numbers.summary(land, found, args.interpretation, chosen=bool(args.eps)))], []
    if land.model and land.states and not args.no_validate and not deadline.expired():
        effort *= _VALIDATION_EFFORT if all(each.complete for each in found[:1]) else _LEFTOVER_EFFORT
        options |= {"effort": effort / max(2, len(land.states)), "contrast": False}
        check, file = validate.validate_and_save(land, options, progress)
        parts, checks = [*parts, validate.summary(check, file)], [check]
    page = render_report(
        folder,
        model=land.model if land.model and not land.model.equations else None,
        device=land.placement,
        measure=False,
        progress=progress,
        **given(args, "axes", "grid_seconds", "interpretation", *FIGURE_OPTIONS),
    )
    return (
        paragraphs(*parts),
        [*land.problems, *_disagreements(checks, found)],
        paragraphs(f"Saved in {folder}\nReport: {page}", run.conclusion(land)),
    )
