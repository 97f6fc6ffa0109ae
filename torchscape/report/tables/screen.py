"""A screen in sentences and a table."""

import math

from torchscape.common.text import counted, listed
from torchscape.report.markup import UNKNOWN, Html, number, opening, table
from torchscape.sweeps.screen_result import Change, Screen


def screen_findings(screen: Screen) -> Html:
    """The opening of a screen's report.

    >>> html = tables.screen_findings(screen)
    """
    better = [change.name for change in screen.changes if screen.favours(change)]
    answers = {
        "Screen": [f"{counted(len(screen.changes), 'change')} of a model whose fates are {listed(screen.fates, 12)}."],
        "Best": [f"These favour {screen.target} most: {'; '.join(better[:3])}."] * bool(better),
        "Trust": ["The order is that of weak noise. Only the shares were measured, by Itô walkers."]
        * bool(screen.target),
    }
    return opening(screen, "", answers)


def screen_changes(screen: Screen) -> Html:
    """Every change, the best first, after the unchanged model.

    >>> html = tables.screen_changes(screen)
    """

    def for_target(change: Change) -> list[str]:
        shares = [f"{share:.3g} ± {error:.2g}" for share, error in zip(change.share, change.share_error, strict=True)]
        lead = number(change.lead) if math.isfinite(change.lead) else UNKNOWN
        return [change.outcome, lead, number(change.barrier), *(shares or [UNKNOWN] * len(screen.eps))]

    rows = [
        [change.name + " (in doubt)" * bool(change.problems), next(iter(change.fates), UNKNOWN)]
        + [", ".join(screen.lost(change)), *(for_target(change) if screen.target else ())]
        for change in (screen.control, *screen.changes)
    ]
    more = [screen.target, "Next fate above by", "Barrier out", *(f"Share at ε = {eps:g}" for eps in screen.eps)]
    header = ["Change", "Deepest", "Fates lost", *(map(str, more) if screen.target else ())]
    return table(header, rows, "A state counts for the fate that its free genes resemble.", text=[0, 1, 2, 3])
