"""torchscape sweep"""

import argparse
import contextlib
import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

import torch

from torchscape.commands.inputs import cluster_options, given, load_model, output_folder, solver_options
from torchscape.commands.status import submitted, unfinished
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.common.text import counted
from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.table import BarrierTable
from torchscape.readers.load import load_builder, load_racipe
from torchscape.readers.parameter_sets import read_sets
from torchscape.readers.racipe import ROW, RacipeEnsemble, has_ensemble
from torchscape.readers.racipe_draws import draw_ensemble, edges_in
from torchscape.sweeps.result import FAILED, WAITING, Bifurcation, Sweep, lowest_exit, quartiles
from torchscape.sweeps.sweep import sweep

_MOST_STATES = 6


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    for name, count in Counter(name for name, _ in args.vary).items():
        if count > 1:
            raise InputError(f"--vary names {name} twice. Give one range, or list its values: {name}=1,2,5.")
        if name in dict(args.set):
            raise InputError(f"{name} is both set and varied. Drop --set {name}, or --vary {name}.")
    if (args.fold is not None or args.decay) and not args.knockdown:
        flag = "--decay" if args.decay else "--fold"
        raise InputError(f"{flag} sets the strength of a knock-down. Add --knockdown, or leave it out.")
    if (args.interpretation or args.error) and not args.measure:
        raise InputError("--interpretation and --error are for walkers. Add --measure, or leave them out.")
    options = cluster_options(args) | solver_options(args)
    options |= {"decay": dict(args.decay), "measure": args.measure}
    options |= given(args, "knockdown", "fold", "sets", "random", "interpretation", "error")
    options["ranges"] = {name: span for name, span in args.vary if isinstance(span, tuple)}
    axes = {name: values for name, values in args.vary if isinstance(values, list)}
    axes |= {ROW: args.racipe_rows} if isinstance(args.racipe_rows, list) else {}
    folder, model = output_folder(args, "-sweep"), _model(args, axes, progress)
    if isinstance(model, RacipeEnsemble):
        options.pop("random", None)
    result = sweep(model, axes, folder=folder, progress=progress, **options)
    if args.no_wait and any(point.status == WAITING for point in result.points):
        return paragraphs(remarks("Note", result.notes), submitted(folder)), DONE
    return outcome(result)


def outcome(result: Sweep) -> tuple[str, int]:
    """What a finished or collected sweep prints, and its exit status."""
    if all(point.status in (FAILED, WAITING) for point in result.points):
        return unfinished(result.folder)
    facts = (counted(len(result.points), "point"), counted(len(result.states), "state"))[: 2 - result.independent]
    output = paragraphs(
        f"{result.name}: {', '.join(facts)}",
        _ensemble(result) if result.independent else _barriers(result),
        _phenotypes(result) if result.independent and result.has_phenotypes else "",
        _measured(result) if result.walkers else "",
        _bifurcations(result) if result.bifurcations else "",
        remarks("Note", result.notes),
        remarks("Problem", result.problems),
        f"Saved in {result.folder}\nFor the report: torchscape report {quoted(result.folder)}",
    )
    return output, DONE if result.complete else DOUBTFUL


def _model(args: argparse.Namespace, axes: dict[str, list[float]], progress: Progress) -> Any:
    """A function in a Python file takes the varied parameters as keywords; every other input has them by name."""
    if sum(map(bool, (args.sets, args.random, args.racipe_rows))) > 1:
        raise InputError("Give one of --sets, --random and --racipe-rows.")
    if ensemble := _ensemble_for(args, axes, progress):
        if args.bounds or args.knockout or args.overexpress or args.markers:
            raise InputError("Each RACIPE model has its own ranges. Drop --bounds, --markers and any held genes.")
        return dataclasses.replace(ensemble, changes=dict(args.set))
    build = load_builder(args.model) if axes and not (args.sets or args.random) else None
    if build is None:
        return _for_all_values(args, progress)
    if (
        args.bounds
        or args.noise
        or args.ignore_events
        or args.knockout
        or args.overexpress
        or args.markers
        or args.at_time is not None
    ):
        raise InputError("The function sets the model's own ranges and noise. Drop those options.")
    fixed = dict(args.set)
    return lambda **values: build(**fixed, **values)


def _ensemble_for(args: argparse.Namespace, axes: dict[str, list[float]], progress: Progress) -> RacipeEnsemble | None:
    """A .topo with RACIPE's results beside it stands for all their rows, unless something else is varied."""
    own, path = args.vary or args.sets or args.racipe_row is not None, Path(args.model).expanduser()
    if args.racipe_rows or ROW in axes or not (own or args.random) and has_ensemble(path):
        return load_racipe(args.model, args.noise)
    if args.random and len(axes) == len(args.vary) and args.racipe_row is None:
        network = load_model(argparse.Namespace(**vars(args) | {"noise": None, "set": []}), progress)
        if isinstance(network, Model) and edges_in(network):
            return draw_ensemble(network, args.random, args.seed or 0, args.noise)
    return None


def _for_all_values(args: argparse.Namespace, progress: Progress) -> Model | BarrierTable:
    """The model as its file has it, with every varied name a parameter, and a box that holds their extremes."""
    model = load_model(args, progress)
    if not isinstance(model, Model) or not model.equations or model.equations.ceilings:
        return model
    varied = {name: values[:2] if isinstance(values, tuple) else values for name, values in args.vary}
    varied = {name: values for name, values in varied.items() if not set(name) & set("*?")}
    if args.sets:
        sets = read_sets(args.sets, list(model.parameters))
        varied |= dict(zip(sets.names, sets.values.T.tolist(), strict=True))
    # In a reaction network, a computed value is a parameter only once it is set, and a rate of zero drops its reaction.
    if hidden := {name: max(values, key=abs) for name, values in varied.items() if not model.parameters.get(name)}:
        zeros = {name: 0.0 for name in hidden if name in model.parameters}
        model = _loaded(args, progress, hidden).with_parameters(zeros)
    for end in (min, max) if varied else ():  # where ranges are estimated, they depend on the parameters
        with contextlib.suppress(InputError):
            other = _loaded(args, progress, {name: end(values) for name, values in varied.items()})
            if other.variables == model.variables:
                model = model.replaced(bounds=torch.stack(torch.cat([model.bounds, other.bounds], 1).aminmax(dim=1), 1))
    return model


def _loaded(args: argparse.Namespace, progress: Progress, values: dict[str, float]) -> Model:
    model = load_model(args, progress, **values)
    assert isinstance(model, Model)
    return model


def _barriers(result: Sweep) -> str:
    states = list(result.states)[:_MOST_STATES]
    rows = []
    for point in result.points:
        exits = [lowest_exit(point, state) for state in states]
        rows.append(
            [
                *[point.knockdown or "(control)"] * bool(result.knockdowns),
                *point.values.values(),
                None if point.status in (FAILED, WAITING) else len(point.states),
                *(each.get("barrier") for each in exits),
                point.status,
            ]
        )
    labels = [f"{'' if i else 'lowest barrier out of '}{result.states[state]}" for i, state in enumerate(states)]
    header = [*["knock-down"] * bool(result.knockdowns), *result.axes, "states", *labels, "status"]
    return table(header, rows, "sweep.csv", spread=bool(result.axes))


def _ensemble(result: Sweep) -> str:
    groups = result.by_state_count()
    rows = [(count, len(barriers), *quartiles(barriers)) for count, barriers in groups.items()]
    return table(("states", "models", "lowest barrier: lower quartile", "median", "upper quartile"), rows)


def _phenotypes(result: Sweep) -> str:
    rows = [
        (row["phenotype"], row["description"], f"{row['share_of_sets']:.0%}", row["depth_median"], row["cheapest_to"])
        for row in result.phenotypes().table()
    ]
    return table(("phenotype", "marked by", "sets", "median depth", "cheapest to"), rows, "phenotypes.csv")


def _measured(result: Sweep) -> str:
    def with_error(state: dict[str, Any], name: str, e: int) -> str | None:
        value, error = state[name][e], state[f"{name}_error"][e]
        return None if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error else "")

    rows = [
        [*[point.knockdown or "(control)"] * bool(result.knockdowns), *point.values.values(), eps, state["label"]]
        + [with_error(state, name, e) for name in ("share", "escape_time")]
        for point in result.points
        for e, eps in enumerate(result.eps)
        for state in point.states
    ]
    header = [*["knock-down"] * bool(result.knockdowns), *result.axes, "eps", "state", "share", "escape time"]
    return f"Measured by {result.walkers.capitalize()} walkers:\n{table(header, rows, 'sweep.csv')}"


def _bifurcations(result: Sweep) -> str:
    def named(ids: tuple[str, ...]) -> str | None:
        return ", ".join(result.states.get(id, id) for id in ids) or None

    def others(event: Bifurcation) -> list[str]:
        parts = [f"{name} = {value:.6g}" for name, value in event.values.items()]
        return parts + [f"{event.knockdown} knocked down"] * bool(event.knockdown)

    rows = [
        (", ".join([event.parameter, *others(event)]), event.low, event.high, named(event.appear), named(event.vanish))
        for event in result.bifurcations
    ]
    return table(("bifurcation in", "between", "and", "appear", "vanish"), rows, "bifurcations.csv")
