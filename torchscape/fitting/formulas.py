"""The part of a prediction that needs no walkers: chains of rates, the positions of states, and guides."""

from collections.abc import Sequence

import numpy as np
import torch

from torchscape.common.arguments import CPU, as_tensor
from torchscape.fitting.chains import Chain, Logs
from torchscape.fitting.design import Course
from torchscape.fitting.observations import Observations
from torchscape.fitting.states import States
from torchscape.potential.rates.chains import transitions
from torchscape.sampling.answers import one_process

_ABSENT = -30.0  # the logarithm of the share of a state that does not exist
_ITO_STEP = 0.05


class Formulas:
    def __init__(self, states: States, seen: Observations) -> None:
        self.design, self.states, self.seen = states.design, states, seen
        self._ito: dict[Course, tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]] = {}

    def chain(self, course: Course, u: np.ndarray) -> Chain | None:
        return self.states.chain(self.design.vectors(course, u)[-1])

    def holds(self, course: Course, u: np.ndarray) -> bool:
        return bool((chain := self.chain(course, u)) and chain.holds(self.design.eps(u)))

    def predict(self, points: np.ndarray, courses: Sequence[Course]) -> np.ndarray:
        """(Q, R) at points so near to the first that all is linear. The shares of other courses are left at 0."""
        design, found, first = self.design, np.zeros((len(points), self.seen.size)), self.seen.counts.size
        for course in courses:
            if chain := self.chain(course, points[0]):
                self.fill(found, course, points[0], chain, self._rates(course, chain, points))
            else:
                found[:] = np.nan
        for row, (course, reading) in enumerate(zip(design.measured, design.data.readings, strict=True), first):
            if reading.variable:
                vectors = np.array([design.vectors(course, u)[0] for u in points])
                places, a = self.states.locate(vectors[:1])[0], self.states.index[reading.state]
                field, x = design.field(vectors), places.x[a].repeat(len(points), 1)
                if places.exists[a] and len(self.states.homes[a].points) == 1:
                    x -= torch.linalg.solve_ex(field.jacobian(x), field.drift(x)).result
                found[:, row] = field.species(x)[:, design.model.species.index(reading.variable)]
        located = {c: self.states.locate(design.vectors(c, points[0])) for c in {each[0] for each in self.seen.guides}}
        for row, (course, moment, a, _) in enumerate(self.seen.guides, first + len(design.measured)):
            if not located[course][moment].exists[a]:
                field = design.field(np.array([design.vectors(course, u)[moment] for u in points]))
                drift = field.drift(located[course][moment].x[a].repeat(len(points), 1)) / design.model.scale
                found[:, row] = 1 + 10 * drift.norm(dim=1).numpy() / design.usual_drift
        return found

    def _rates(self, course: Course, chain: Chain, points: np.ndarray) -> Logs:
        eps, values = self.design.eps(points[0]), np.array([[*self.design.values(u).values()] for u in points])
        rates = chain.rates(eps).repeat(len(points), 1, 1)
        if len(points) > 1:
            slopes = chain.slopes(eps, tuple(each.name for each in self.design.varied))
            rates += torch.einsum("ijp,qp->qij", slopes, torch.from_numpy(values - values[0]))
        origin, gains = self._ito.get(course, (0, {}))
        for (a, b), gain in gains.items():
            if a in chain.homes and b in chain.homes:
                added = gain[0] + (points - origin).clip(-1, 1) @ gain[1:]
                rates[:, chain.homes.index(a), chain.homes.index(b)] += torch.from_numpy(added)
        return Logs.of(rates.clamp_max(30))

    def fill(self, found: np.ndarray, course: Course, u: np.ndarray, chain: Chain, logs: Logs) -> None:
        """Put what a chain gives for one course, or one switching time, into predictions (Q, R)."""
        start = 0 if course.start is None else self._position(chain, course, u, course.start)
        if not course.rows:
            row = self.design.measured.index(course)
            end = self._position(chain, course, u, self.design.data.readings[row].state)
            found[:, self.seen.counts.size + row] = logs.times[:, start, end].clamp(_ABSENT, 700)
            return
        shares = [transitions(logs.rates.exp(), time)[:, start] for time in course.times] or [logs.shares.exp()]
        columns = self.seen.columns(torch.stack(shares, 1).numpy(), chain.homes)
        self.seen.table(found)[:, course.rows] = np.where(columns > 0, np.log(columns.clip(1e-300)), _ABSENT)

    def _position(self, chain: Chain, course: Course, u: np.ndarray, state: str | tuple[float, ...]) -> int:
        """Of a state in a chain; or of the one to which its last place, or a point, leads."""
        if isinstance(state, tuple):
            return max(0, int(chain.basins(as_tensor([state], CPU))))
        if (a := self.states.index[state]) in chain.homes:
            return chain.homes.index(a)
        return max(0, int(chain.basins(self.states.locate(self.design.vectors(course, u)[:1])[0].x[a][None])))

    def use_ito(self, u: np.ndarray, courses: Sequence[Course]) -> bool:
        """Take the Ito prefactors in place of the A-type ones, with their slopes. Returns whether any differ."""
        steps = _ITO_STEP * self.design.strides * np.where(u + _ITO_STEP < self.design.limits[:, 1], 1, -1)
        points, eps = np.vstack([u, u + np.diag(steps)]), self.design.eps(u)
        courses = [c for c in courses if (chain := self.chain(c, u)) and chain.ways and not one_process(chain.land)]
        self.states.prepare(list(points), courses)
        for course in courses:
            here, *near = (chain.to_ito(eps) if (chain := self.chain(course, point)) else {} for point in points)
            gains = {
                pair: np.append(g, np.array([n.get(pair, g) - g for n in near]) / steps) for pair, g in here.items()
            }
            self._ito[course] = u, gains
        return bool(courses)
