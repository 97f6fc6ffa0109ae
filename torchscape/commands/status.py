"""torchscape status"""

import argparse
import os
from pathlib import Path

from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.errors import InputError
from torchscape.jobs.dispatch import Completion, describe_tasks, is_running, tasks_in_queue
from torchscape.jobs.measurement import WORK_FOLDER
from torchscape.jobs.pieces import Pieces, read_plan
from torchscape.jobs.slurm import log_folder
from torchscape.storage.codec import read_json, reading
from torchscape.storage.store import PLAN, SWEEP
from torchscape.sweeps.grid import ParameterGrid

_MOST_FAILURES = 8


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    progress(f"Reading {args.folder}")
    return _survey(work_folder(args.folder))[0], DONE


def work_folder(folder: Path) -> Path:
    """The shards of a measurement lie inside the folder of its landscape."""
    return folder / WORK_FOLDER if os.path.isfile(folder / WORK_FOLDER / PLAN) else folder


def unfinished(folder: Path) -> tuple[str, int]:
    """The answer of a command that has no results to write. If every piece failed, the input is at fault."""
    text, completion = _survey(folder)
    if len(completion.failures) == completion.total:
        raise InputError(text)
    return f"No results were written.\n{text}", DOUBTFUL


def _survey(folder: Path) -> tuple[str, Completion]:
    plan = read_plan(folder)
    with reading(folder / PLAN):
        pieces, head = Pieces.of(folder, plan), folder / Path(plan["head"]).name
        describe = ParameterGrid.of(plan).describe if head.name == SWEEP else "shard {}".format
        title, total = f"{plan['model']['name']}, {head.stem}", plan["pieces"]
    # Asked before the pieces are counted, so that work which ends in between does not look abandoned.
    tasks, here = tasks_in_queue(pieces), is_running(pieces)
    completion = Completion.of(pieces, total)
    lines = [f"{title}: {completion}"]
    if tasks:
        lines.append(f"Slurm tasks: {describe_tasks(tasks)}")
    elif here:
        lines.append("A torchscape command is working on it.")
    elif completion.done + len(completion.failures) < total:
        lines.append("Nothing is running. The command that started it resumes it.")
    if log_folder(pieces).is_dir():
        lines.append(f"Slurm's logs: {log_folder(pieces)}")
    with reading(head):
        written = read_json(head) if head.is_file() else {}
        collected = written.get("pieces") == pieces.folder.name and written["pieces_done"] == completion.done
    if not collected and (completion.done == total or completion.done and head.name == SWEEP):
        lines.append(f"To write the results: torchscape collect {quoted(folder)}")
    elif completion.done == total:
        lines.append(f"The results are in {folder}")
    failures = [f"{describe(index)}: {reason}" for index, reason in completion.failures.items()]
    if len(failures) > _MOST_FAILURES:
        failures[_MOST_FAILURES:] = [f"{len(failures) - _MOST_FAILURES} more; see the .failed files in {pieces.folder}"]
    return paragraphs("\n".join(lines), remarks("Failed", failures)), completion


def submitted(folder: Path) -> str:
    return (
        "Submitted to Slurm. The jobs go on if you log out.\n"
        f"How far they are: torchscape status {quoted(folder)}\n"
        f"When they finish: torchscape collect {quoted(folder)}"
    )
