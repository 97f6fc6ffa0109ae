"""torchscape steer"""

import argparse
import math

from torchscape.action.trees import lowest_exits
from torchscape.commands import fates, run
from torchscape.commands.inputs import given, load_model, output_folder, read_model, refuse_model_options, result_folder
from torchscape.commands.options import SOLVER_OPTIONS
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.common.text import counted
from torchscape.driven.pulses import steer_pulse
from torchscape.driven.result import check_fates_folder
from torchscape.errors import InputError
from torchscape.potential.weights import with_named_parameters
from torchscape.storage.folder import open_landscape
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable
from torchscape.sweeps.family import named_parameters
from torchscape.sweeps.steer import steer
from torchscape.sweeps.steer_result import STEERING_FILES, Steering


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    if args.schedule or given(args, "limits", "share", "start", "time", "error"):
        return _pulse(args, progress)
    if folder := result_folder(args):
        refuse_model_options(args, folder, "markers", "eps", "seed", *SOLVER_OPTIONS)
        land, solved = open_landscape(folder, device=args.device), ""
        named_parameters(with_named_parameters(land.model, "steer"), args.using)
        if args.output:
            land.save(args.output)
    else:
        model = load_model(args, progress)
        named_parameters(with_named_parameters(model, "steer"), args.using)
        land = run.solve_and_save(model, args, progress)
        solved = paragraphs(run.summary(land, ""), remarks("Problem", land.problems))
    assert land.folder
    check_writable(land.folder, STEERING_FILES)
    began = run_id(land.folder)
    options = given(args, "using", "alternatives", "most", "fold", "margin")
    result = steer(land, args.to, measure=args.measure, progress=progress, **options)
    result.save(land.folder, began)
    output = paragraphs(
        solved,
        _alternatives(result) if result and result[0].changes else "",
        _shares(result) if result.shares else "",
        remarks("Note", result.notes),
        remarks("Problem", result.problems),
        f"Saved in {land.folder}\nFor before and after: torchscape report {quoted(land.folder)}",
    )
    return output, DOUBTFUL if result.problems else DONE


def _pulse(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    if result_folder(args) or len(given(args, "limits", "duration", "start")) < 3 or len(args.using or ()) != 1:
        raise InputError("A pulse needs a model file, --start, --limits, --duration, and one parameter for --using.")
    for name in given(args, "alternatives", "most", "fold", "margin", *SOLVER_OPTIONS.keys() - {"duration"}):
        raise InputError(f"--{name.replace('_', '-')} does not go with a pulse. Leave it out.")
    check_fates_folder(folder := output_folder(args, "-pulse"))
    options = fates.shared_options(args) | given(args, "to", "limits", "duration", "share", "eps")
    return fates.outcome(
        steer_pulse(read_model(args, progress), using=args.using[0], progress=progress, **options), folder
    )


def _alternatives(result: Steering) -> str:
    rows = [
        (
            rank,
            ", ".join(
                f"{name} = {value!r} (x{result.factor(name, value):.3g})" for name, value in each.changes.items()
            ),
            f"{each.size:.3g}",
            len(each.landscape.states),
            f"{each.lead:.3g}" if math.isfinite(each.lead) else None,
            lowest_exits(each.landscape.barriers).get(each.ids[result.target]),
        )
        for rank, each in enumerate(result, 1)
    ]
    title = f"{counted(len(result), 'way')} to make {result.label} the deepest state, each verified by a fresh solve:"
    return f"{title}\n{table(('', 'change', 'size', 'states', 'next state above by', 'barrier out'), rows)}"


def _shares(result: Steering) -> str:
    named = {"before": result.shares} | {str(rank): each.shares for rank, each in enumerate(result, 1)}
    rows = [(name, *(f"{share:.3g} ± {error:.2g}" for share, error in shares)) for name, shares in named.items()]
    header = ("", *(f"eps = {eps:g}" for eps in result.before.eps))
    return f"The share of {result.label}, measured by Ito walkers:\n{table(header, rows)}"
