"""A sweep in sentences and tables."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from torchscape.action.results import UNCONVERGED
from torchscape.common.text import counted
from torchscape.report.markup import (
    UNKNOWN,
    Html,
    flagged,
    folded,
    listing,
    number,
    opening,
    percent,
    table,
)
from torchscape.report.slices import describe
from torchscape.report.style import interpretation_name, looks_of
from torchscape.sweeps.grid import NUMBERED
from torchscape.sweeps.phenotypes import Phenotypes
from torchscape.sweeps.result import DONE, Bifurcation, Sweep

_MOST_SENTENCES, _DISTINCT = 4, 0.25


def sweep_findings(sweep: Sweep) -> Html:
    """The opening of a sweep's report.

    >>> html = tables.sweep_findings(sweep)
    """
    answers = {
        "Sweep": _extent(sweep),
        "States": _states(sweep),
        "Phenotypes": _phenotypes(sweep),
        "Bifurcations": _events(sweep),
        "Knock-downs": _knockdowns(sweep),
        "Trust": _trust(sweep),
    }
    return opening(sweep, sweep.description, answers)


def bifurcations(sweep: Sweep) -> Html:
    """Where states and saddles appear and vanish.

    >>> html = tables.bifurcations(sweep)
    """
    others = any(describe(sweep, event, [event.parameter]) for event in sweep.bifurcations)
    rows = [
        [event.parameter, number(event.low, 6), number(event.high, 6)]
        + [_chips(sweep, event.appear) or UNKNOWN, _chips(sweep, event.vanish) or UNKNOWN]
        + [describe(sweep, event, [event.parameter])] * others
        for event in sweep.bifurcations
    ]
    header = ["Parameter", "Between", "and", "Appear", "Vanish"] + ["At"] * others
    return (
        table(header, rows, "What changes as the parameter rises. S is a saddle.", text=[3, 4, 5]) if rows else Html()
    )


def phenotypes(result: Sweep | Phenotypes, count: int | None = None) -> Html:
    """The phenotypes of separate models. `count` is as for `Sweep.phenotypes`.

    >>> html = tables.phenotypes(ensemble)
    """
    if isinstance(result, Sweep) and not (result.independent and result.has_phenotypes):
        return Html()
    found = result.phenotypes(count) if isinstance(result, Sweep) else result
    looks = looks_of({name: name for name in found.names})
    rows = [
        [looks[row["phenotype"]].chip, row["description"], percent(row["share_of_sets"]), number(row["depth_median"])]
        + [row["cheapest_to"] or UNKNOWN, row["presence_decided_by"] or UNKNOWN, row["depth_decided_by"] or UNKNOWN]
        for row in found.table()
    ]
    header = ["", "Marked by", "Sets", "Median depth", "Cheapest to", "Exists with", "Deeper with"]
    caption = f"Over {counted(len(found.points), 'fully solved set')}. In brackets are rank correlations."
    return table(header, rows, caption, text=[0, 1, 4, 5, 6])


def phenotype_shares(sweep: Sweep, count: int | None = None) -> Html:
    """In how many sets each phenotype is the deepest, and its mean share where walkers measured it.

    `count` is as for `Sweep.phenotypes`.

    >>> html = tables.phenotype_shares(ensemble)
    """
    if not (sweep.independent and sweep.has_phenotypes):
        return Html()
    found, levels = sweep.phenotypes(count), range(len(sweep.eps) if sweep.walkers else 0)
    sums = np.zeros((len(found.names), 1 + len(levels)))
    for index, kinds in zip(found.points, found.of_states, strict=True):
        states = sweep.points[index].states
        sums[[*{kind for kind, state in zip(kinds, states, strict=True) if state["potential"] == 0}], 0] += 1
        for kind, state in zip(kinds, states, strict=True):
            sums[kind, 1:] += [state["share"][e] or 0 for e in levels]
    looks, means = looks_of({name: name for name in found.names}), (sums / len(found.points)).tolist()
    rows = [
        [looks[n].chip, d, *map(percent, own)] for n, d, own in zip(found.names, found.descriptions, means, strict=True)
    ]
    header = ["", "Marked by", "Sets where it is the deepest", *(f"Mean share at ε = {sweep.eps[e]:g}" for e in levels)]
    caption = "The deepest state is the fullest only at weak noise. " + (
        f"The shares are those of {interpretation_name(sweep.walkers)} walkers."
        if levels
        else "--measure gives shares."
    )
    return table(header, rows, caption, text=[0, 1])


def sweep_points(sweep: Sweep) -> Html:
    """Every point with its states and its status, folded.

    >>> html = tables.sweep_points(sweep)
    """
    rows = [
        [
            describe(sweep, point),
            _chips(sweep, tuple(state["id"] for state in point.states)) or UNKNOWN,
            number(min((row["action"] for row in point.barriers if row["status"] != UNCONVERGED), default=None), 6),
            point.status if point.status == DONE else flagged(point.status) + " " + " ".join(point.problems),
        ]
        for point in sweep.points
    ]
    listed = table(["Point", "States", "Lowest barrier", "Status"], rows, "sweep.csv has every number.", text=[1, 3])
    return folded(f"All points ({len(rows):,})", listed)


def _chips(sweep: Sweep, ids: tuple[str, ...]) -> Html:
    looks = looks_of(sweep.states)
    return listing([looks[id].chip if id in looks else id for id in ids])


def _extent(sweep: Sweep) -> Iterator[str]:
    spans = [
        Html("<em>{}</em> from {} to {}").format(name, number(values[0], 6), number(values[-1], 6))
        if name not in NUMBERED
        else counted(len(values), "parameter set")
        for name, values in sweep.axes.items()
    ]
    spans += [Html("{} beside a control").format(counted(len(sweep.knockdowns), "knock-down"))] * bool(sweep.knockdowns)
    yield Html("{}, over {}.").format(counted(len(sweep.points), "landscape"), listing(spans))


def _states(sweep: Sweep) -> Iterator[str]:
    if not sweep.states:
        yield "No attractor was found."
        return
    if not sweep.independent:
        yield Html("{} in all: {}.").format(counted(len(sweep.states), "state"), _chips(sweep, tuple(sweep.states)))
    if len(sweep.axes) == 1 and not sweep.independent and not sweep.knockdowns and sweep.complete:
        (name,) = sweep.axes
        runs = [
            [p.values[name] for p in run] + [count]
            for count, run in itertools.groupby(sweep.points, lambda p: len(p.states))
        ]
        if len(runs) <= _MOST_SENTENCES:
            spans = [
                f"{count} "
                + (f"from {number(at[0], 4)} to {number(at[-1], 4)}" if len(at) > 1 else f"at {number(at[0], 4)}")
                for *at, count in runs
            ]
            yield Html("The number at one value of <em>{}</em> is {}.").format(name, listing(spans))
            return
    counts = Counter(len(point.states) for point in sweep.points if point.status == DONE)
    if counts:
        spans = [f"{count} at {counted(counts[count], 'point')}" for count in sorted(counts)]
        yield Html("The number that exist together is {}.").format(listing(spans))


def _phenotypes(sweep: Sweep) -> Iterator[str]:
    if not (sweep.independent and sweep.has_phenotypes):
        return
    found = sweep.phenotypes()
    kinds = zip(found.names, found.descriptions, found.present.mean(0), strict=True)
    shares = [Html("{} ({}) in {}").format(name, marks, percent(share)) for name, marks, share in kinds]
    yield Html("The states fall into {}: {} of the sets.").format(counted(len(shares), "cluster"), listing(shares, 4))
    if found.silhouette < _DISTINCT:
        yield f"They are hardly distinct (silhouette {found.silhouette:.2f}), so read them as regions of a continuum."


def _events(sweep: Sweep) -> Iterator[str]:
    def changes(event: Bifurcation) -> Iterator[Html]:
        for ids, verb in ((event.appear, "appear"), (event.vanish, "vanish")):
            if states := tuple(id for id in ids if id in sweep.states):
                yield (
                    _chips(sweep, states) + f" {verb}" + ("" if len(states) > 1 else "s" if verb == "appear" else "es")
                )

    events = [event for event in sweep.bifurcations if any(changes(event))]
    if len(events) > _MOST_SENTENCES:
        yield f"States appear or vanish at {len(events)} places, which the table below lists."
        return
    for event in events:
        rest = describe(sweep, event, [event.parameter])
        low, high = number(event.low, 4), number(event.high, 4)
        yield Html("{} <em>{}</em> = {}{}, {}.").format(
            "At" if low == high else "Between",
            event.parameter,
            low if low == high else f"{low} and {high}",
            f" ({rest})" * bool(rest),
            listing([*changes(event)]),
        )
    if len(sweep.axes) > sweep.independent and not events:
        yield "No state appears or vanishes between the points that are solved."


def _knockdowns(sweep: Sweep) -> Iterator[str]:
    control = sweep.points[0]
    if not sweep.knockdowns or sweep.axes or control.status != DONE:
        return
    solved = [point for point in sweep.points[1:] if point.status == DONE]
    for state in control.states[: 2 * _MOST_SENTENCES]:
        fatal = [str(point.knockdown) for point in solved if all(row["id"] != state["id"] for row in point.states)]
        fate = (
            Html("is lost by knocking down {}").format(listing(fatal, joiner="or"))
            if fatal
            else "survives each one solved"
        )
        yield _chips(sweep, (state["id"],)) + " " + fate + "."


def _trust(sweep: Sweep) -> Iterator[str]:
    done = sum(point.status == DONE for point in sweep.points)
    if done == len(sweep.points):
        yield "Every point is solved, and every barrier converged."
    else:
        yield f"{done:,} of {counted(len(sweep.points), 'point')} are fully solved."
    if sweep.walkers:
        yield f"Shares and escape times are measured by {interpretation_name(sweep.walkers)} walkers."
    else:
        yield "Nothing is checked by simulation. With --measure, walkers give the shares and escape times."
