"""torchscape measure"""

import argparse
import functools
import math
from pathlib import Path
from typing import Any

from torchscape.commands import run
from torchscape.commands.inputs import (
    cluster_options,
    given,
    load_equations,
    refuse_model_options,
    result_folder,
)
from torchscape.commands.status import submitted, unfinished
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table, wrapped
from torchscape.commands.validate import corrected, open_with_model
from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.errors import InputError
from torchscape.jobs.measurement import WORK_FOLDER, measure_sharded
from torchscape.potential.result import Landscape
from torchscape.sampling.answers import answers, unequal_shares
from torchscape.sampling.flux import steady_flux
from torchscape.sampling.measure import as_error, measure
from torchscape.sampling.results import Measurement, notes_beside_errors
from torchscape.storage.measurements import MEASUREMENT_FILES, save_measurement
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable
from torchscape.validation.judge import plus_minus

_OPTIONS = ("eps", "interpretation", "error", "seed", "device")
_SAVING = 0.004  # seconds of a time limit that are kept for each barrier, to set up, sum up and save


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    place, options = cluster_options(args), given(args, *_OPTIONS)
    as_error(options.get("error", 0.1))
    land = _landscape(args, progress)
    assert land.folder
    if deadline.remaining() <= _SAVING * len(land.barriers):
        late = (
            f"The time limit left no time to measure. `torchscape measure` goes on from the results in {land.folder}."
        )
        return remarks("Problem", [*land.problems, late]), DOUBTFUL
    work, measured = land.folder / WORK_FOLDER, None
    if args.cluster == "local" and args.workers is None and args.shards is None and not args.no_wait:
        with deadline.finishing_on_interrupt():
            measured = _measure_and_save(land, options, progress)
            if deadline.cause() == deadline.INTERRUPT:
                raise KeyboardInterrupt(f"What was measured so far is saved in {land.folder}.")
    else:
        measured = measure_sharded(land, shards=args.shards, progress=progress, **options, **place)
        if measured is None and args.no_wait:
            return submitted(work), DONE
    text, status = outcome(measured, work, land, chosen=bool(args.eps))
    remedy = corrected(land, measured.shortcuts if measured else (), progress)
    return paragraphs(remarks("Problem", land.problems), text, remedy), status if land.complete else DOUBTFUL


def _landscape(args: argparse.Namespace, progress: Progress) -> Landscape:
    if folder := result_folder(args):
        refuse_model_options(args, folder, "markers")
        land = open_with_model(folder, args, progress)
        if args.output and args.output.resolve() != folder.resolve():
            land.save(args.output)
        return land
    if args.python_model:
        raise InputError(f"--model goes with a result folder, and {args.model} is not one. Leave it out.")
    return run.solve_and_save(load_equations(args, progress), args, progress)


def _measure_and_save(land: Landscape, options: dict[str, Any], progress: Progress) -> Measurement:
    assert land.folder
    check_writable(land.folder, MEASUREMENT_FILES)
    results = run_id(land.folder)
    with deadline.within(max(0, deadline.remaining() - _SAVING * len(land.barriers)), firm=True):
        measured = measure(land, progress=progress, **options)
    save_measurement(measured, land.folder, results)
    return measured


def outcome(
    measured: Measurement | None, work_folder: Path, land: Landscape | None = None, *, chosen: bool = True
) -> tuple[str, int]:
    """What a finished or collected measurement prints, and its exit status. `chosen` is whether the user gave eps."""
    if measured is None:
        return unfinished(work_folder)
    saved = work_folder.parent if work_folder.name == WORK_FOLDER else work_folder.resolve().parent
    return paragraphs(summary(measured, land, chosen), f"Saved in {saved}"), DONE if measured.complete else DOUBTFUL


def summary(measured: Measurement, land: Landscape | None = None, chosen: bool = True) -> str:
    column = functools.cache(lambda name: getattr(measured, name).cpu().numpy())

    def cell(name: str, *at: int) -> str:
        value, error = (float(column(each)[at]) for each in (name, f"{name}_error"))
        return "never" if math.isinf(value) else plus_minus(value, error)

    levels, labels = list(enumerate(measured.eps)), list(enumerate(measured.labels))
    states = [
        (eps, label, cell("occupancy", e, i), cell("escape_time", e, i), measured.methods[e])
        for e, eps in levels
        for i, label in labels
    ]
    pairs = [
        (eps, source, target, cell("rates", e, i, j) if column("rates")[e, i, j] else "none seen")
        + (cell("passage_time", e, i, j),)
        for e, eps in levels
        for i, source in labels
        for j, target in labels
        if i != j
    ]
    file, header = f"measurement-{measured.interpretation}", ("eps", "from", "to", "direct rate", "time by any way")
    return paragraphs(
        f"Measured with {measured.walkers}. ± is one standard error.",
        table(("eps", "state", "occupancy", "escape time", "by"), states, f"{file}.csv"),
        table(header, pairs, f"{file}-rates.csv and -passages.csv") if len(labels) > 2 else "",
        wrapped(
            unequal_shares(
                land, answers(land, [measured], measured.eps, interpretation=measured.interpretation, quick=True)
            )
        )
        if land and not deadline.expired()
        else "",
        _entropy(land, measured) if land and math.isinf(deadline.remaining()) else "",
        remarks("Note", measured.notes if chosen else notes_beside_errors(measured)),
        remarks("Problem", measured.problems),
    )


def _entropy(land: Landscape, measured: Measurement) -> str:
    if not land.model or land.noise == "jumps" or land.model.size == 1 and not land.model.periodic:
        return ""
    rows = [
        (row["eps"], plus_minus(row["entropy_production"], row["entropy_production_error"]))
        for row in steady_flux(land, measured).table()
        if math.isfinite(row["entropy_production"])
    ]
    return table(("eps", "entropy production rate"), rows) if rows else ""
