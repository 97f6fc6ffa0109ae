"""torchscape fates"""

import argparse
from pathlib import Path
from typing import Any

from torchscape.commands.inputs import given, output_folder, read_model
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.common.text import counted
from torchscape.driven.predict import fates
from torchscape.driven.result import Fates, check_fates_folder
from torchscape.errors import InputError


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    check_fates_folder(folder := output_folder(args, "-fates"))
    doses: dict[str, Any] = {"doses": dict(args.doses)} if args.doses else {}
    options = shared_options(args) | given(args, "eps", "durations") | doses
    return outcome(fates(read_model(args, progress), progress=progress, **options), folder)


def shared_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those that a pulse takes too."""
    names = [name for name, _ in args.schedule]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} has two schedules. Keep one.")
    return {"schedule": dict(args.schedule), **given(args, "start", "time", "error", "device", "seed")}


def outcome(result: Fates, folder: Path) -> tuple[str, int]:
    """Save, and return what to print with the exit status."""
    result.save(folder)
    states, pulse, names = result.landscape.states, result.pulse, result.landscape.variables
    actions = [
        (state.label, *([] if state.x is None else state.x[:4].tolist()), action, path and path.moment)
        for state, action, path in zip(states, result.action.tolist(), result.paths, strict=True)
    ]
    chances = [
        (eps, label, f"{result.probability[e, a]:.4g}", f"{result.probability_error[e, a]:.2g}", result.methods[e][a])
        for e, eps in enumerate(result.eps)
        for a, label in enumerate(result.labels)
    ]
    output = paragraphs(
        f"{result.name}: {counted(len(states), 'fate')} at t = {result.time:g}",
        f"{'Confirmed' if pulse.confirmed else 'Best'} pulse: {pulse.parameter} = {pulse.dose:g} for {pulse.duration:g}"
        if pulse
        else "",
        table(("fate", *names[:4], "action", "noise acts at"), actions, "fates.csv"),
        table(("eps", "fate", "chance", "error", "by"), chances, "fates.csv"),
        f"The fates after each pulse are in {folder / 'map.csv'}" if result.map else "",
        remarks("Note", result.notes),
        remarks("Problem", result.problems),
        f"Saved in {folder}\nFor the report: torchscape report {quoted(folder)}",
    )
    return output, DONE if result.complete else DOUBTFUL
