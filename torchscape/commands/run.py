"""torchscape run"""

import argparse
import shlex
from collections.abc import Sequence

from torchscape.action.results import UNCONVERGED
from torchscape.commands import numbers
from torchscape.commands.inputs import load_model, model_words, output_folder, solver_options
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table, wrapped
from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.common.text import counted
from torchscape.model.model import Model
from torchscape.model.table import BarrierTable
from torchscape.potential.build import landscape
from torchscape.potential.markers import descriptions, telling_species
from torchscape.potential.result import Landscape
from torchscape.potential.wording import (
    Wording,
    by_depth,
    initial_state,
    plain_notes,
    slope_notes,
    telling_parameters,
    ways_out,
)
from torchscape.storage.folder import check_folder, open_sensitivities, save_folder

_MOST_SPECIES, _MOST_PARAMETERS = 6, 5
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
    hint = f"To look for parameter values with more states: {scan}\n"
    saved = f"Saved in {land.folder}\nFor the picture: torchscape report {quoted(output_folder(args))}"
    output = paragraphs(
        details(land, *numbers.summary(land, chosen=bool(args.eps))),
        remarks("Problem", land.problems),
        hint * bool(alone) + saved,
        conclusion(land),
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
    return paragraphs(details(land, shares), conclusion(land))


def details(land: Landscape, shares: str, notes: Sequence[str] = ()) -> str:
    facts = [counted(len(land.variables), "variable")] * bool(land.variables)
    facts += [counted(len(land.states), "state"), counted(len(land.barriers), "barrier"), _NOISE.get(land.noise, "")]
    slopes = open_sensitivities(land.folder) if land.folder else None
    leading = [f"{name} ({effect / 100:.2g})" for name, effect in telling_parameters(land, slopes)]
    return paragraphs(
        f"{land.name}: {', '.join(filter(None, facts))}",
        _levels(land) if land.states and land.skeleton else "",
        _barriers(land) if land.barriers else "",
        shares,
        wrapped(f"Largest shift of a barrier for 1% of a parameter: {', '.join(leading[:_MOST_PARAMETERS])}")
        * bool(leading),
        remarks("Note", [*notes, *plain_notes(land), *slope_notes(slopes)]),
    )


def conclusion(land: Landscape) -> str:
    """The states, which is the most stable, and the likeliest way out of each."""
    labels: dict[str | None, str] = {state.id: state.label for state in land.states}
    wording, said, ways = Wording(land, labels.__getitem__), descriptions(land), ways_out(land)
    if len(land.states) < 2:
        return wrapped(wording.states())
    rows = [
        (
            state.label,
            *[said[state.id]] * bool(land.skeleton),
            None if state.potential is None else f"{state.potential:.4g}",
        )
        + (("to {} (barrier {})".format(*wording.way_out(ways[state.id])),) if state.id in ways else ("none",))
        for state in by_depth(land)
    ]
    header = ["state", *["what sets it apart"] * bool(land.skeleton), "potential", "likeliest way out"]
    return f"{table(header, rows, 'states.csv')}\n{wrapped(wording.stability())}"


def _levels(land: Landscape) -> str:
    columns = telling_species(land, _MOST_SPECIES) if len(land.species) > _MOST_SPECIES else range(len(land.species))
    initial = initial_state(land) if len(land.states) > 1 else None
    rows = [
        [
            state.id
            + f" {state.label}" * (state.label != state.id)
            + " (mean)" * (state.kind == "cycle")
            + " (initial)" * (state.id == initial),
            *(levels[column] if abs(levels[column]) > 1e-13 * max(map(abs, levels)) else 0 for column in columns),
        ]
        for state in land.states
        if state.x is not None
        for levels in [land.expand(state.x).tolist()]
    ]
    return table(["level in", *(land.species[column] for column in columns)], rows, "fixed_points.csv")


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
    return table(["from", "to", "saddle", "barrier", "error", "status"], rows, "barriers.csv")
