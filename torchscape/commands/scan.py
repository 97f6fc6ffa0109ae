"""torchscape scan"""

import argparse
import shlex

from torchscape.commands.inputs import given, load_equations, model_words, output_folder
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table, wrapped
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.common.text import counted, listed
from torchscape.sweeps.scan import scan
from torchscape.sweeps.scan_result import Scan, check_scan_folder


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    model, folder = load_equations(args, progress, "parameters to scan"), output_folder(args, "-scan")
    check_scan_folder(folder)
    result = scan(model, dict(args.vary) or None, progress=progress, **given(args, "device", "seed"))
    result.save(folder)
    output = paragraphs(
        f"{result.name}: {counted(result.attractors, 'attractor')} at its own values; "
        f"{counted(len(result.stretches), 'parameter')} scanned",
        _windows(result, args),
        _folds(result),
        remarks("Note", result.notes),
        remarks("Problem", result.problems),
        f"Saved in {folder}\nFor the report: torchscape report {quoted(folder)}",
    )
    return output, DONE if result.complete else DOUBTFUL


def _folds(result: Scan) -> str:
    rows = [(fold.parameter, fold.value, fold.kind, fold.side, fold.state()) for fold in result.folds]
    return table(("parameter", "at", "bifurcation", "exists", "the state that appears"), rows) if rows else ""


def _windows(result: Scan, args: argparse.Namespace) -> str:
    windows = result.windows
    if not windows:
        return "No range with several attractors was found. Try wider ranges, or two parameters with `sweep`." * bool(
            result.stretches
        )
    rows = []
    for each in windows:
        stretches = result.stretches[each.parameter]
        ends = ["below"] * (each.low == stretches[0].low) + ["above"] * (each.high == stretches[-1].high)
        beyond = f"may go on {' and '.join(ends)}" * bool(ends)
        rows.append((each.parameter, result.values[each.parameter], each.low, each.high, each.attractors, beyond))
    none = [name for name, ranges in result.ranges.items() if not ranges]
    setting = f"{windows[0].parameter}={windows[0].inside!r}"
    return paragraphs(
        table(("parameter", "value", "several attractors from", "to", "at most", ""), rows, "scan.csv"),
        wrapped(f"None found along: {listed(none, 20)}.") * bool(none),
        f"To solve one: {shlex.join(['torchscape', 'run', *model_words(args), '--set', setting])}"
        * (result.attractors < 2),
    )
