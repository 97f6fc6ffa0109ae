"""A scan in sentences and a table."""

from torchscape.common.text import counted
from torchscape.report.markup import Html, listing, number, opening, table
from torchscape.sweeps.scan_result import Scan


def scan_findings(scan: Scan) -> Html:
    """The opening of a scan's report.

    >>> html = tables.scan_findings(scan)
    """
    having = list(dict.fromkeys(window.parameter for window in scan.windows))
    found = [Html("Several attractors exist along {}.").format(listing(having)) if having else "No range has several."]
    if having and scan.attractors < 2:
        first = scan.windows[0]
        found.append(Html("The nearest range holds <em>{}</em> = {}.").format(first.parameter, repr(first.inside)))
    answers = {
        "Model": [f"It has {counted(scan.attractors, 'attractor')} at its own values."],
        "Scan": [f"{counted(len(scan.stretches), 'parameter')}, one at a time.", *found],
        "Trust": [
            "Stable points are followed by continuation, and cycles are sought only where a Hopf bifurcation or a "
            "spiral hints at one. A state that joins no other and lives in a narrow range can be missed."
        ],
    }
    return opening(scan, "", answers)


def scan_windows(scan: Scan) -> Html:
    """The ranges with several attractors, the nearest first.

    >>> html = tables.scan_windows(scan)
    """
    rows = [
        [
            each.parameter,
            number(scan.values[each.parameter], 6),
            "≤ " * (each.low == scan.stretches[each.parameter][0].low) + number(each.low, 6),
            "≥ " * (each.high == scan.stretches[each.parameter][-1].high) + number(each.high, 6),
            each.attractors,
        ]
        for each in scan.windows
    ]
    caption = "≤ and ≥ mark the ends of the scan. scan.csv has every stretch."
    return table(["Parameter", "Value", "From", "To", "Most attractors"], rows, caption) if rows else Html()


def scan_folds(scan: Scan) -> Html:
    """Each value at which a stable point begins or ends, with that state.

    >>> html = tables.scan_folds(scan)
    """
    rows = [[fold.parameter, number(fold.value, 6), fold.kind, fold.side, fold.state()] for fold in scan.folds]
    header = ["Parameter", "At", "Bifurcation", "Exists", "The state that appears"]
    return table(header, rows, "folds.csv has every level.", text=[2, 3, 4]) if rows else Html()
