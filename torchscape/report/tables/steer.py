"""Interventions as a table."""

import math

from torchscape.action.trees import lowest_exits
from torchscape.potential.result import Landscape
from torchscape.report.markup import UNKNOWN, Html, box, listing, number, percent, table
from torchscape.report.style import Unavailable, state_looks
from torchscape.sweeps.steer_result import Steering, open_steering


def saved_steering(result: Landscape | Steering) -> Steering:
    found = result if isinstance(result, Steering) else open_steering(result)
    if found is None:
        raise Unavailable("`torchscape steer` has not been run on these results.", silent=True)
    return found


def interventions(result: Landscape | Steering) -> Html:
    """The changes that make the target the deepest state, under a heading of their own.

    Args:
        result: What `steer` returned, or a landscape in whose folder that was saved.

    >>> html = tables.interventions(steering)
    """
    steering = saved_steering(result)
    looks = state_looks(steering.before)
    rows = [
        [
            rank,
            Html("<br>").join(
                Html("<em>{}</em> = {} (× {})").format(name, repr(value), number(steering.factor(name, value), 3))
                for name, value in each.changes.items()
            ),
            number(each.size, 3),
            number(each.lead, 3) if math.isfinite(each.lead) else UNKNOWN,
            number(lowest_exits(each.landscape.barriers).get(each.ids[steering.target]), 4),
            listing([looks[s.id].chip for s in steering.before.states if s.id not in each.ids]) or UNKNOWN,
            len(each.landscape.states) - len(set(each.ids.values())) or UNKNOWN,
            *(f"{percent(share)} ± {percent(error)}" for share, error in each.shares),
        ]
        for rank, each in enumerate(steering, 1)
        if each.changes
    ]
    header = ["", "Change", "Size", "Next state above by", "Barrier out", "States lost", "New states"]
    header += [f"Share at ε = {number(eps)}" for eps, _ in zip(steering.before.eps, steering.shares, strict=False)]
    before = listing([percent(share) for share, _ in steering.shares])
    walkers = f"and walkers measured the share, which was {before} before" if steering.shares else "not by simulation"
    caption = f"Each is verified by a fresh solve, {walkers}. The size is the sum of |ln factor|."
    return (
        Html("<h2>What makes {} the deepest state?</h2>").format(looks[steering.target].chip)
        + box("problem", "In doubt", steering.problems)
        + (table(header, rows, caption, text=[1, 5]) if rows else Html())
        + box("note", "Bear in mind", steering.notes)
    )
