"""The tables of a landscape and of its parts."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchscape.action.least_action import Paths
from torchscape.action.results import UNCONVERGED, Barrier
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.potential.markers import descriptions, telling_species
from torchscape.potential.result import Landscape
from torchscape.potential.sensitivity import Sensitivities
from torchscape.potential.wording import Wording, initial_state, ways_out
from torchscape.report.markup import UNKNOWN, Html, flagged, folded, number, paragraph, table
from torchscape.report.routes import distinct_routes, state_levels
from torchscape.report.style import Look, array, process_name, state_looks
from torchscape.report.tables.answers import written
from torchscape.sampling.answers import Answers

_MOST_SPECIES = 6


def states(land: Landscape) -> Html:
    """Each state with its potential and its coordinates.

    >>> html = tables.states(land)
    """
    if not land.states:
        return paragraph("No attractor was found.", "box")
    looks = state_looks(land)
    header, caption = ["State", "Potential φ"], "The lowest potential is 0; a lower state is more stable."
    rows = [[_named(state.id, looks), number(state.potential, 5)] for state in land.states]
    said, words = descriptions(land), [0]
    if any(said.values()):
        header, words = [header[0], "What sets it apart", header[1]], [1]
        rows = [[name, said[state.id], potential] for (name, potential), state in zip(rows, land.states, strict=True)]
    if land.skeleton:
        levels, shown = state_levels(land), np.arange(len(land.species))
        if len(shown) > _MOST_SPECIES:
            shown = np.array(telling_species(land, _MOST_SPECIES))
            caption += f" These are {len(shown)} of {len(land.species)} variables; fixed_points.csv has all."
        header += [land.species[column] for column in shown]
        rows = [row + _coordinates(level[shown]) for row, level in zip(rows, levels, strict=True)]
        for row, state in zip(rows, land.states, strict=True):
            if state.id == initial_state(land) and len(rows) > 1:
                row[0] += " ◎"
                caption += " ◎ marks the state that the model's initial values lead to."
        if cycles := {cycle.id: cycle for cycle in land.skeleton.cycles}:
            header += ["Period", "Floquet multiplier"]
            caption += " A cycle is given by its mean over time, and by its largest multiplier after the trivial 1."
            for row, cycle in zip(rows, (cycles.get(state.id) for state in land.states), strict=True):
                row += [number(cycle.period, 6), number(float(cycle.multipliers[1].abs()))] if cycle else [UNKNOWN] * 2
    return table(header, rows, caption, text=words)


def states_at_noise(land: Landscape, eps: float, found: Answers | None) -> Html:
    """Each state with its likeliest way out, and the shares and times that are `found` for this noise."""
    looks, said, ways = state_looks(land), descriptions(land), ways_out(land)
    wording, rows = Wording(land, lambda id: looks[id].chip, Html, number), list[Any]()
    for i, state in enumerate(land.states):
        way = (
            (*wording.way_out(ways[state.id]), number(ways[state.id][0].action / eps))
            if state.id in ways
            else [UNKNOWN] * 3
        )
        known = [written(found.shares[0][i], share=True), written(found.escape_times[0][i])] if found else []
        rows.append([looks[state.id].chip, said[state.id], number(state.potential), *way, *known])
    header = ["State", "What sets it apart", "Potential φ", "Likeliest way out", "Barrier", "Barrier / ε"]
    header += [f"Share ({process_name(found.process)})", "Escape time"] if found else []
    caption = "Shares and times are given where a small-noise formula holds. ts.measure gives the others." * bool(found)
    return table(header, rows, caption, text=[1, 3]) if rows else paragraph("No attractor was found.", "box")


def barriers(land: Landscape) -> Html:
    """Each barrier with its error and status.

    >>> html = tables.barriers(land)
    """
    if not land.barriers:
        return Html()
    looks = state_looks(land)
    if land.skeleton is None:
        rows = [[looks[b.source].chip, looks[b.target].chip, number(b.action, 6)] for b in land.barriers]
        return table(
            ["From", "To", "Barrier"], rows, "The barriers are as given; their errors are not known.", text=[1]
        )
    rows = [
        [looks[b.source].chip, looks[b.target].chip, b.saddle or UNKNOWN, number(b.action, 6), number(b.error, 1)]
        + [_status(b, looks)]
        for b in sorted(land.barriers, key=lambda b: b.status != UNCONVERGED)
    ]
    caption = (
        f"The error is an estimate of the absolute error; the relative tolerance is {number(land.solver.tolerance)}. "
        f"The cycle residual, by which differences fail to sum to zero round a loop, is {number(land.cycle_residual)}."
    )
    return table(["From", "To", "Gate", "Barrier", "Error", "Status"], rows, caption, text=[1, 2, 5])


def routes(land: Landscape) -> Html:
    """For each barrier, what the noise pushes, and how sure the search is of the route.

    >>> html = tables.routes(land)
    """
    looks, searched = state_looks(land), [b for b in land.barriers if b.candidates or b.pushed]
    if not searched or len(land.variables) < 2:
        return Html()
    rows: list[list[Any]] = []
    for b in sorted(searched, key=lambda b: b.action):
        hits = f"{b.hits:,} of {b.candidates:,}" if b.candidates else UNKNOWN
        others = ", ".join(number(route.action) for route in distinct_routes(land, b)[1:]) if len(rows) < 60 else "…"
        ends = [looks[b.source].chip, looks[b.target].chip, b.saddle or UNKNOWN, number(b.action, 4)]
        rows.append([*ends, " → ".join(b.pushed) or UNKNOWN, flagged(hits) if b.hits == 1 else hits, others or UNKNOWN])
    caption = (
        "The noise works hardest on these variables, in this order; the flow moves the rest. The more independent "
        "candidates reached a route, the less likely it is that a cheaper one was missed, but that is no proof. "
        "--effort widens the search."
    )
    header = ["From", "To", "Gate", "Barrier", "The noise pushes", "Candidates that found it", "Costlier routes"]
    return table(header, rows, caption, text=[1, 2, 4])


def fixed_points(points: FixedPoints | Landscape) -> Html:
    """Every fixed point with its stability. Those of a landscape come folded.

    >>> html = tables.fixed_points(land)
    """
    if isinstance(points, Landscape):
        found = points.skeleton.points if points.skeleton else ()
        return folded(f"All fixed points ({len(found)})", _points(found, points.variables)) if found else Html()
    return _points(points, [f"x[{column}]" for column in range(points.x.shape[1])])


def paths(found: Paths) -> Html:
    def rows(action: Any, error: Any, status: list[str], reason: list[str]) -> list[list[Any]]:
        return [
            [pair, number(value, 7), number(bound, 1), flagged(f"{word}. {why}") if word == UNCONVERGED else word]
            for pair, (value, bound, word, why) in enumerate(zip(action, error, status, reason, strict=True))
        ]

    header, parts = ["Pair", "Action", "Error", "Status"], (found.action.tolist(), found.error.tolist())
    if found.eps is None:
        return table(header, rows(*parts, found.status, found.reason), text=[3])
    levels = zip(found.eps, *parts, found.status, found.reason, strict=True)
    return table(["ε", *header], [[number(eps), *row] for eps, *level in levels for row in rows(*level)], text=[4])


def ranking(slopes: Sensitivities) -> Html:
    values = dict(zip(slopes.parameters, slopes.values.tolist(), strict=True))
    rows = [[name, number(values[name], 6), number(effect / 100)] for name, effect in slopes.ranking()]
    unknown = "Unconverged barriers are left out." * bool(slopes.barriers.isnan().any())
    return table(
        ["Parameter", "Value", "Largest shift of a barrier for 1%"], rows, " ".join([unknown, *slopes.notes]).strip()
    )


def _named(state: str, looks: dict[str | None, Look]) -> Html:
    return looks[state].chip + (f" ({state})" if looks[state].label != state else "")


def _coordinates(x: np.ndarray) -> list[str]:
    """What is zero but for rounding is written as zero."""
    return [number(value if abs(value) > 1e-13 * max(np.abs(x).max(), 1e-3) else 0, 4) for value in x]


def _status(barrier: Barrier, looks: dict[str | None, Look]) -> str:
    if barrier.status == UNCONVERGED:
        return flagged(barrier.status) + f" {barrier.reason}"
    return barrier.status + f" via {', '.join(looks[state].label for state in barrier.via)}" * bool(barrier.via)


def _points(points: FixedPoints, names: list[str]) -> Html:
    kinds = {"A": "stable", "S": "saddle"}
    rows = [
        [name, kinds.get(name[0], "unstable" if index else "neutral") + ("" if hyperbolic else ", not hyperbolic")]
        + [index, number(rate), *_coordinates(x[:_MOST_SPECIES])]
        for name, index, hyperbolic, rate, x in zip(
            points.ids,
            points.index.tolist(),
            points.hyperbolic.tolist(),
            points.eigenvalues[:, 0].real.tolist(),
            array(points.x),
            strict=True,
        )
    ]
    caption = f"The first {_MOST_SPECIES} of {len(names)} coordinates are shown." * (len(names) > _MOST_SPECIES)
    header = ["Point", "Kind", "Unstable directions", "Fastest growth rate", *names[:_MOST_SPECIES]]
    return table(header, rows, caption, text=[1])
