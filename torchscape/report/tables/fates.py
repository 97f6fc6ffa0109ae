"""Fates in sentences and a table."""

from torchscape.driven.chances import UNSAMPLED
from torchscape.driven.result import Fates
from torchscape.report.markup import Html, box, heading, listing, number, points_made, table
from torchscape.report.style import state_looks


def _chips(fates: Fates) -> list[Html]:
    looks = state_looks(fates.landscape)
    return [looks[state.id].chip for state in fates.landscape.states]


def _chance(fates: Fates, e: int, a: int) -> str:
    value, error = fates.probability[e, a].item(), fates.probability_error[e, a].item()
    return "not sampled" if fates.methods[e][a] == UNSAMPLED else f"{number(value)} ± {number(error, 1)}"


def fate_findings(fates: Fates) -> Html:
    """The opening of a report on fates.

    >>> html = tables.fate_findings(fates)
    """
    chips, pulse = _chips(fates), fates.pulse
    changing = [name for name in fates.signals if name != fates.clock]
    still = [chip for chip, action in zip(chips, fates.action.tolist(), strict=True) if action == 0]
    asked = [Html("The fates are the basins at t = {}: {}.").format(number(fates.time), listing(chips))]
    asked += [Html("The equations depend on time.")] * bool(fates.clock)
    asked += [Html("The schedule drives {}.").format(listing(changing))] * bool(changing)
    answers: dict[str, list] = {
        "Question": asked,
        "Pulse": [
            Html("<em>{}</em> = {} for a time of {} {} {} of the walkers to {}.").format(
                pulse.parameter,
                number(pulse.dose, 6),
                number(pulse.duration),
                "is the weakest that was found to send" if pulse.confirmed else "was the best, but does not send",
                f"{100 * pulse.share:g}%",
                state_looks(fates.landscape)[pulse.target].chip,
            )
        ]
        if pulse
        else [],
        "Without noise": [Html("The start leads to {}.").format(listing(still) or "no known basin")],
        "Trust": [
            "Chances are measured with Itô walkers, or exact jumps, and have one standard error. Each action is the "
            "least that was found from several first guesses, and a cheaper path may exist."
        ],
    }
    problems, notes = box("problem", "Incomplete", fates.problems), box("note", "Bear in mind", fates.notes)
    return heading(fates.name, fates.landscape.description) + problems + points_made(answers) + notes


def fate_chances(fates: Fates) -> Html:
    """The chance of each fate at each noise strength, its action, and when the noise acts.

    >>> html = tables.fate_chances(fates)
    """
    rows = [
        [
            chip,
            *(_chance(fates, e, a) for e in range(len(fates.eps))),
            number(fates.action[a].item(), 4),
            f"{number(path.moment)} ({number(path.when(0.1))} to {number(path.when(0.9))})"
            if path and path.action[-1]
            else "",
        ]
        for a, (chip, path) in enumerate(zip(_chips(fates), fates.paths, strict=True))
    ]
    header = ["Fate", *(f"Chance at ε = {number(eps)}" for eps in fates.eps), "Action", "Noise acts at t"]
    caption = (
        "At weak noise a chance falls as exp(−action/ε). The times are those by which the likeliest path has spent "
        "half of its action, and 10% and 90%. Where nothing changes in time, other moments may do nearly as well."
    )
    return table(header, rows, caption)
