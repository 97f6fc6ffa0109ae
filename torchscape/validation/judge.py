"""The rules that turn a sampled number into a verdict.

A number disagrees when it is farther from the prediction than sampling and the theory's own limits explain. It
agrees only when the check was sharp enough to have failed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchscape.validation.verdicts import AGREES, DISAGREES, INCONCLUSIVE, Comparison, Verdict

SIGMAS = 3.5  # errors come from 31 groups, and one trial makes many comparisons
BARRIER_ALLOWANCE = 0.03  # the share of a barrier that the methods of sampling it may miss
RESOLUTION = 0.15  # a barrier agrees only if an error of this share would have been seen


class Gap(NamedTuple):
    """Sampled minus predicted."""

    size: float
    error: float
    allowance: float

    @property
    def margin(self) -> float:
        return self.allowance + SIGMAS * self.error

    def verdict(self, resolution: float) -> Verdict:
        if abs(self.size) > self.margin:
            return DISAGREES
        return AGREES if self.margin <= resolution and math.isfinite(self.size) else INCONCLUSIVE


def rounded(value: float, digits: int) -> str:
    """Such as 2890 for 2.89e+03, and a dash for what is unknown."""
    return "-" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


def plus_minus(value: float, error: float) -> str:
    """To the digits that the error leaves, such as 29.0 ± 0.9 or (6.5 ± 0.6)e8."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return rounded(value, 3)
    power = math.floor(math.log10(max(abs(value), error)))
    power *= not -4 < power < 5
    value, error = value / 10.0**power, error / 10.0**power
    places = min(6, -math.floor(math.log10(error / 2.5)))
    text = " ± ".join(f"{round(part, places):.{max(places, 0)}f}" for part in (value, error))
    return f"({text})e{power}" if power else text


def described(comparisons: Sequence[Comparison], most: int = 3) -> str:
    """Such as "the barrier of A1 over S1 is 0.251 ± 0.002 against 0.25"."""
    parts = [
        f"the {pair.kind} of {pair.subject} is {plus_minus(pair.sampled, pair.error)} "
        f"against {rounded(pair.predicted, 3)}"
        if math.isfinite(pair.sampled)
        else f"too few walkers came near to measure the {pair.kind} of {pair.subject}"
        for pair in comparisons[:most]
    ]
    text = "; ".join(parts) + f"; and {len(comparisons) - most} more" * (len(comparisons) > most)
    return f"{text[:1].upper()}{text[1:]}."
