"""Shares, times and rates as tables. `sampling.answers` decides which are shown."""

import math
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from torchscape.common.arguments import as_eps
from torchscape.potential.rates.formulas import log_ratio
from torchscape.potential.result import Landscape
from torchscape.report.markup import Html, exponential, number, paragraph, percent, table
from torchscape.report.style import array, looks_of, process_name, state_looks
from torchscape.report.tables.measurement import share_with_error
from torchscape.report.tables.sampling import with_error
from torchscape.sampling.answers import BOUND, MEASURED, UNKNOWN, Answer, Answers, answers, shown_interpretations
from torchscape.sampling.results import Measurement

_MOST_EPS = 8
_NO_GATE = Answer()  # for a transition that walkers made at another noise strength only


def written(answer: Answer, *, share: bool = False) -> str:
    """A measured value has its error, and a formula is rounded to what it is good for."""
    if answer.basis == UNKNOWN:
        return "unknown"
    if answer.basis == MEASURED:
        return (share_with_error if share else with_error)(answer.value, answer.error)
    if share and answer.value > 0.999 or answer.log_value == math.inf:
        return percent(1) if share else number(math.inf)
    value = exponential(answer.log_value + share * math.log(100), 2) + "%" * share
    return f"{'<' if answer.basis == BOUND else '≈'}{value}"


def _cell(answer: Answer, *, share: bool = False) -> str:
    if answer is _NO_GATE:
        return "no gate"
    mark = Html(' <span class="basis">formula</span>') if answer.basis not in (MEASURED, UNKNOWN) else Html()
    return Html("{}{}").format(written(answer, share=share), mark)


def _by_noise(
    found: Answers, first: Sequence[str], rows: Sequence[Sequence[str]], cells: list[list[Answer]], **options: bool
) -> Html:
    """A column for each noise strength at which something is known."""
    known = [e for e, own in enumerate(cells) if any(each.basis != UNKNOWN for each in own)]
    known = known[:: math.ceil(len(known) / _MOST_EPS) or 1]
    body = [[*row, *(_cell(cells[e][i], **options) for e in known)] for i, row in enumerate(rows)]
    header = [*first, *(f"ε = {number(found.eps[e])}" for e in known)]
    return table(header, body, text=range(len(first))) if known else Html()


def _legend(found: Answers, cells: Sequence[Sequence[Answer]]) -> str:
    bases = {each.basis for own in cells for each in own} - {UNKNOWN}
    measured = f"measured with {process_name(found.process)} walkers, ± one standard error"
    formula = f"from the small-noise {process_name(found.process)} formula, where it should be right to a factor of 2"
    parts = [measured] * (MEASURED in bases) + [formula] * bool(bases - {MEASURED})
    return f"The numbers are {'; those so marked are '.join(parts).replace('jumps walkers', 'jumps')}." * bool(parts)


def _remedy(found: Answers) -> Html:
    where = ", in the result folder" * (" . " in found.command)
    command = Html(" To measure them{}: <code>{}</code>").format(where, found.remedy()) if found.remedy() else Html()
    said = process_name(found.gaps().replace("eps =", "ε ="))
    return paragraph(said + command, "caption") if said else Html()


def shares_and_times(found: Answers, *, whole: bool = False, remedy: bool = True) -> Html:
    """The share of time in each state and its escape time, each with what it rests on.

    With `whole`, noise strengths at which some are unknown are only named, if there are others. Without
    `remedy`, nothing is said of the unknown ones.

    >>> html = tables.shares_and_times(ts.answers(land, [measured]))
    """
    looks, name = looks_of(dict(zip(found.states, found.labels, strict=True))), process_name(found.process)
    rows, advice = [[looks[state].chip] for state in found.states], _remedy(found) if remedy else Html()
    found = found.whole() if whole else found
    parts = _by_noise(found, [f"Share of time ({name})"], rows, found.shares, share=True)
    parts += _by_noise(found, [f"Escape time ({name})"], rows, found.escape_times)
    meaning = "A share is that of the state's basin. The escape time is the mean wait to reach another state."
    caption = paragraph(f"{_legend(found, found.shares + found.escape_times)} {meaning}", "caption")
    return (parts + caption if parts else Html()) + advice


def _for_each_process(
    land: Landscape, eps: ArrayLike | None, measurements: Sequence[Measurement], draw: Callable[[Answers], Html]
) -> Html:
    readings = shown_interpretations(land, measurements) if len(land.states) > 1 else ()
    return Html().join(draw(answers(land, measurements, eps, interpretation=reading)) for reading in readings)


def occupancy(land: Landscape, eps: ArrayLike | None = None, measurements: Sequence[Measurement] = ()) -> Html:
    """The shares and escape times that are known at `eps` or the landscape's own, and the peak ratios.

    `measurements` are as for `answers`.

    >>> html = tables.occupancy(land, eps=[0.1, 0.2])
    """
    return _for_each_process(land, eps, measurements, shares_and_times) + ratios(land, eps)


def ratios(land: Landscape, eps: ArrayLike | None = None) -> Html:
    """The ratio exp(-phi / eps) of Tang et al.

    >>> html = tables.ratios(land)
    """
    levels, looks = land.eps if eps is None else as_eps(eps), state_looks(land)
    levels = levels[:: math.ceil(len(levels) / _MOST_EPS)]
    logs = zip(land.states, array(log_ratio(land, levels)).T, strict=True)
    rows = [[looks[state.id].chip, *map(exponential, own)] for state, own in logs]
    caption = (
        "The peak ratio of Tang et al. is the formula exp(−φ/ε), and not a share of time. It is a state's peak density "
        "over the highest for an A-type process, if there is one. For any other, only its exponent holds, as ε falls."
    )
    return table(["Peak ratio", *(f"ε = {number(level)}" for level in levels)], rows, caption) if rows[1:] else Html()


def partial_answers(land: Landscape, eps: ArrayLike | None = None, measurements: Sequence[Measurement] = ()) -> Html:
    """What `findings` leaves out: the shares and escape times with the noise strengths where some are unknown.

    `eps` and `measurements` are as for `answers`.

    >>> html = tables.partial_answers(land, [0.01, 0.1])
    """

    def draw(found: Answers) -> Html:
        every = shares_and_times(found, remedy=False)
        return Html() if every == shares_and_times(found, whole=True, remedy=False) else every

    return _for_each_process(land, eps, measurements, draw)


def rates(land: Landscape, eps: ArrayLike | None = None, measurements: Sequence[Measurement] = ()) -> Html:
    """The rate of each direct transition that is known at `eps` or the landscape's own.

    `measurements` are as for `answers`.

    >>> html = tables.rates(land, measurements=[measured])
    """
    chips = [state_looks(land)[state.id].chip for state in land.states]

    def draw(found: Answers) -> Html:
        pairs = sorted({pair for own in found.rates for pair, rate in own.items() if rate.basis != UNKNOWN})
        cells = [[own.get(pair, _NO_GATE) for pair in pairs] for own in found.rates]
        first = [f"Rate ({process_name(found.process)}) from", "To"]
        caption = f"{_legend(found, cells)} Rates are per unit of the model's time."
        if any(each.basis == UNKNOWN for own in found.rates for each in own.values()) and found.command:
            caption += f" For those that are unknown: {found.command}"
        grid = _by_noise(found, first, [[chips[i], chips[j]] for i, j in pairs], cells)
        return grid + paragraph(caption, "caption") if grid else Html()

    return _for_each_process(land, eps, measurements, draw)
