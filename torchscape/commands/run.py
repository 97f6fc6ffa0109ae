"""torchscape run"""

import argparse
import shlex

from torchscape.action.results import UNCONVERGED
from torchscape.commands import numbers
from torchscape.commands.inputs import load_model, model_words, output_folder, solver_options
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table
from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.common.text import counted, exponential
from torchscape.model.model import Model
from torchscape.model.table import BarrierTable
from torchscape.potential.build import landscape
from torchscape.potential.rates.formulas import log_ratio
from torchscape.potential.result import Landscape
from torchscape.storage.folder import check_folder, open_sensitivities, save_folder

_MOST_SPECIES, _MOST_EPS, _MOST_PARAMETERS = 4, 5, 5
_NOISE = {
    "additive": "additive noise (D = 1)",
    "declared": "the noise that the model declares",
    "reactions": "noise from the reactions (eps = 1 / system size)",
    "jumps": "the exact jumps of the reactions (eps = 1 / system size)",
}


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    land = solve_and_save(load_model(args, progress), args, progress)
    alone = len(land.states) == 1 and not land.barriers and land.complete and land.model and land.model.parameters
    scan = shlex.join(["torchscape", "scan", *model_words(args)])
    hint = f"One state was found. To look for parameter values with more: {scan}"
    output = paragraphs(
        summary(land, numbers.summary(land)),
        remarks("Problem", land.problems),
        hint if alone else "",
        f"Saved in {land.folder}",
    )
    return output, DONE if land.complete else DOUBTFUL


def solve_and_save(model: Model | BarrierTable, args: argparse.Namespace, progress: Progress) -> Landscape:
    folder = output_folder(args)
    check_folder(folder)
    with deadline.finishing_on_interrupt():
        land = landscape(model, progress=progress, **solver_options(args))
        progress(f"Saving to {folder}")
        save_folder(land, folder)
        if deadline.cause() == deadline.INTERRUPT:
            solved = sum(barrier.status != UNCONVERGED for barrier in land.barriers)
            raise KeyboardInterrupt(
                f"{solved} of {counted(len(land.barriers), 'barrier')} finished. Saved in {folder}."
            )
    return land


def summary(land: Landscape, shares: str) -> str:
    facts = [counted(len(land.variables), "variable")] * bool(land.variables)
    facts += [counted(len(land.states), "state"), counted(len(land.barriers), "barrier"), _NOISE.get(land.noise, "")]
    return paragraphs(
        f"{land.name}: {', '.join(filter(None, facts))}",
        _states(land) if land.states else "",
        _barriers(land) if land.barriers else "",
        shares,
        _sensitivities(land),
        remarks("Note", land.notes),
    )


def _states(land: Landscape) -> str:
    species = land.species if len(land.species) <= _MOST_SPECIES else []
    eps = land.eps[:_MOST_EPS]
    marks = (
        {cycle.id: f" (cycle, period {cycle.period:.6g})" for cycle in land.skeleton.cycles} if land.skeleton else {}
    )
    if land.skeleton and land.skeleton.initial and len(land.states) > 1:
        marks[land.skeleton.initial] = marks.get(land.skeleton.initial, "") + " (initial)"
    rows = [
        [
            state.id + (f" {state.label}" if state.label != state.id else "") + marks.get(state.id, ""),
            *(land.expand(state.x).tolist() if species and state.x is not None else []),
            state.potential,
            *(None if log != log else exponential(log) for log in ratios),
        ]
        for state, ratios in zip(land.states, log_ratio(land, eps).T.tolist(), strict=True)
    ]
    names = [f"{'' if i else 'peak ratio at '}eps={value:g}" for i, value in enumerate(eps)]
    meaning = "\nThe peak ratio is exp(-potential / eps), as in Tang et al. It is not a share of time."
    return table(["state", *species, "potential", *names], rows, "states.csv") + meaning * (len(rows) > 1)


def _barriers(land: Landscape) -> str:
    labels: dict[str | None, str] = {state.id: state.label for state in land.states}
    rows = [
        [
            labels[barrier.source],
            labels.get(barrier.target),
            barrier.saddle,
            barrier.action,
            f"{barrier.error:.1g}",
            barrier.status
            + (f" via {', '.join(map(labels.__getitem__, barrier.via))}" if barrier.via else "")
            + ", blocked" * barrier.blocked,
        ]
        for barrier in land.barriers
    ]
    listed = table(["from", "to", "saddle", "barrier", "error", "status"], rows, "barriers.csv")
    return f"{listed}\nCycle residual: {land.cycle_residual:.3g}"


def _sensitivities(land: Landscape) -> str:
    slopes = open_sensitivities(land.folder) if land.folder else None
    leading = [f"{name} ({effect / 100:.2g})" for name, effect in slopes.ranking() if effect] if slopes else []
    return f"Largest shift of a barrier for 1% of a parameter: {', '.join(leading[:_MOST_PARAMETERS])}" * bool(leading)
