"""The data as arrays, and where each part of a prediction belongs."""

import math
from collections.abc import Sequence

import numpy as np

from torchscape.fitting.design import Course, Design
from torchscape.fitting.likelihood import Likelihood
from torchscape.fitting.states import States

_WORTH = 50  # cells, of a state that a reading needs


class Observations:
    """The columns of the counts are the states in `counted`, and last all others.

    After them and the readings, a prediction has a *guide* for each state that a row needs. It is zero where the state
    exists, and else grows with the distance from where it would, which gives a descent the way back.
    """

    def __init__(self, design: Design, states: States) -> None:
        index, readings = states.index, design.data.readings
        tallies = [design.data.samples[condition] for condition in design.conditions]
        self.counted = sorted({index[name] for replicates in tallies for tally in replicates for name in tally})
        self.replicates = [np.zeros((len(replicates), len(self.counted) + 1)) for replicates in tallies]
        for table, replicates in zip(self.replicates, tallies, strict=True):
            for row, tally in zip(table, replicates, strict=True):
                row[[self.counted.index(index[name]) for name in tally]] = [*tally.values()]
        self.counts = np.array([table.sum(0) for table in self.replicates]).reshape(-1, len(self.counted) + 1)
        self.guides = [
            (course, 1 + moment, a, self.counts[row, column])
            for course in design.courses
            for moment, row in enumerate(course.rows)
            for column, a in enumerate(self.counted)
            if self.counts[row, column] and not states.markers
        ]
        for course, r in zip(design.measured, readings, strict=True):
            self.guides += [(course, 0, index[n], _WORTH) for n in (r.state, course.start) if isinstance(n, str)]
        values = [r.value if r.variable else math.log(r.value) for r in readings] + [0] * len(self.guides)
        errors = [r.error / (1 if r.variable else r.value) for r in readings]
        errors += [(10 + 20 * cells) ** -0.5 for *_, cells in self.guides]
        self.likelihood = Likelihood(self.counts, np.array(values, dtype=float), np.array(errors, dtype=float))
        self.size = self.counts.size + len(values)

    def table(self, y: np.ndarray) -> np.ndarray:
        """A view of the shares in predictions (..., R), as (..., S, K)."""
        return y[..., : self.counts.size].reshape(*y.shape[:-1], *self.counts.shape)

    def columns(self, shares: np.ndarray, homes: Sequence[int]) -> np.ndarray:
        """Shares (..., A) of the states with these homes, as those of the columns."""
        return (
            shares @ np.eye(len(self.counted) + 1)[[self.counted.index(a) if a in self.counted else -1 for a in homes]]
        )

    def cells(self, course: Course) -> float:
        return float(self.counts[course.rows].sum())

    def missing(self, y: np.ndarray) -> list[tuple[Course, int]]:
        """The states that a prediction lacks, though rows of these courses need them."""
        return [(course, a) for (course, _, a, _), guide in zip(self.guides[::-1], y[::-1], strict=False) if guide > 0]
