"""What the model predicts for each row: quickly, by formulas or by few walkers, and corrected by many walkers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import Device, as_device
from torchscape.driven.walkers import OutOfTime
from torchscape.errors import InputError
from torchscape.fitting.chains import DRAWS, Chain
from torchscape.fitting.design import Course
from torchscape.fitting.differences import Differences
from torchscape.fitting.formulas import Formulas
from torchscape.fitting.likelihood import Tangent
from torchscape.fitting.observations import Observations
from torchscape.fitting.states import States
from torchscape.fitting.walkers import STABLE, Plan, Walkers

# Nominal seconds: for the walkers of a correction, for those of a quick prediction, and beyond which one is refused.
_CORRECTING, _QUICK, _REFUSED = 30.0, 0.5, 600.0
_FEWEST, _FOR_A_CELL = 2048, 10  # walkers in a correction
_SMALL = 8  # variables, up to which landscapes and Ito prefactors are cheap
_SETTLED = 20  # relaxation times, before which a chain does not describe the walkers
_STEP = 1e-5


class Predictor:
    """The courses of `quick` change as their walkers do, and the others as the rate formula does.

    Those in `fine` are corrected by plain walkers, and the others by `measure`.
    """

    def __init__(self, states: States, device: Device) -> None:
        self.design, self.states, self.device = states.design, states, device
        self.seen = Observations(self.design, states)
        self.likelihood, self.formulas = self.seen.likelihood, Formulas(states, self.seen)
        self.quick = Differences(Walkers(states, as_device(device)), self.seen, {})
        self.fine, self.unmeasured, self.refinement = dict[Course, Plan](), list[Course](), 1
        self.offset = np.zeros(self.seen.size)
        self.scatter = np.zeros((DRAWS, self.seen.size))  # draws of the error of the correction
        self._timed = [
            c for c, r in zip(self.design.measured, self.design.data.readings, strict=True) if not r.variable
        ]

    @property
    def by_formula(self) -> list[Course]:
        return [course for course in self.design.courses if course not in self.quick.plans] + self._timed

    @property
    def noise(self) -> float:
        """A fall of the deviance that is not worth another step."""
        return 1 + len(self.design.varied) / 2 if self.quick.plans and not self.quick.reference else 0.1

    def values(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The prediction at each point. It holds NaN where there is none."""
        self.states.prepare(points, self.by_formula)
        found = [self.formulas.predict(u[None], self.by_formula)[0] + self.offset for u in points]
        for u, y in zip(points, found, strict=True):
            self.seen.table(y)[self.quick.rows] = np.log(self.quick.shares(u))
        return found

    def tangent(self, old: Tangent, walkers: bool = True) -> Tangent:
        """With new slopes. Those from walkers stay as they are without `walkers`, and once there is a reference."""
        near = self.formulas.predict(np.vstack([old.u, old.u + _STEP * np.eye(len(old.u))]), self.by_formula)
        slopes, rows = np.nan_to_num((near[1:] - near[0]) / _STEP, posinf=0, neginf=0), self.quick.rows
        fresh = walkers and rows and len(old.u) and not self.quick.reference
        self.seen.table(slopes)[:, rows] = self.quick.slopes(old) if fresh else self.seen.table(old.slopes.T)[:, rows]
        return replace(old, slopes=slopes.T)

    def choose(self, u: np.ndarray, first: bool = False) -> bool:
        """Give walkers the courses at which they are cheap, or at which the formula fails and they are affordable.

        Returns whether it failed for a course that has had it so far. A `first` guess says little, so there a small
        model keeps the formula wherever a chain makes sense.
        """
        design, before, walked, failed = self.design, self.quick.plans, [], False
        most, hasty = _CORRECTING / max(1, len(design.courses)) / _FEWEST, first and design.model.size <= _SMALL
        self.fine = {}
        for course in design.courses:
            forced = design.is_driven(course) or self.states.markers
            if hasty and not (forced or course.times):
                continue
            plan = self.quick.walkers.plan(course, u, 4 * most if forced else most)
            if forced and plan.seconds * _FEWEST > _REFUSED:
                raise InputError(
                    f"A time of {plan.mesh[-1]:g} is too long for walkers, since the model has rates up to "
                    f"{plan.rate:.3g}. Use constant doses and basins, or remove its fastest reactions."
                )
            if forced or plan.seconds <= most:
                self.fine[course] = replace(plan, step=plan.step / self.refinement, stream=3 * course.rows[0])
                early = min(filter(None, course.times), default=math.inf) * plan.slow < _SETTLED
                fails = forced or early or isinstance(course.start, tuple) or course in before
                fails = fails or not (hasty or self.formulas.holds(course, u))
                cheap = self._coarse(course, 2 * len(design.courses)).count >= self._wanted(course)
                failed |= fails and course not in before
                walked += [course] if fails or cheap and course.times and not hasty else []
        self._walk(walked, rough=first or failed)
        return failed

    def _wanted(self, course: Course) -> float:
        return max(2 * _FEWEST, _FOR_A_CELL * self.seen.cells(course))

    def _coarse(self, course: Course, sharing: int) -> Plan:
        """For quick predictions, when so many courses share the time for one."""
        plan = replace(self.fine[course], step=min(STABLE, 2.5 * self.fine[course].step))
        plan = replace(plan, stream=plan.stream + 1)
        return replace(plan, count=int(max(256, min(self._wanted(course), _QUICK / sharing / plan.seconds, 2**16))))

    def _walk(self, courses: Sequence[Course], rough: bool = False) -> None:
        """Begin again without a correction."""
        plans = {course: self._coarse(course, len(courses)) for course in courses}
        if rough:
            plans = {
                course: replace(plan, count=min(1024, max(256, plan.count // 4))) for course, plan in plans.items()
            }
        self.quick, self.offset = Differences(self.quick.walkers, self.seen, plans), 0 * self.offset

    def use_ito(self, u: np.ndarray) -> bool:
        return self.design.model.size <= _SMALL and self.formulas.use_ito(u, self.by_formula)

    def correct(self, old: Tangent) -> Tangent:
        """Make the prediction at this point that of many walkers with a short step."""
        self._walk(list(self.quick.plans))
        u, courses, table = old.u, [*self.design.courses, *self._timed], self.seen.table
        rough, (shares, noise) = self.formulas.predict(u[None], self.by_formula)[0], self.quick.walked(u)
        table(rough)[self.quick.rows], self.unmeasured = np.log(shares), []
        found, seconds = np.tile(rough, (1 + DRAWS, 1)), _CORRECTING / max(1, len(courses))
        errors = [self.seen.cells(course) ** -0.5 for course in self.design.courses if course not in self.fine]
        errors += [self.likelihood.errors[self.design.measured.index(course)] for course in self._timed]
        aim, seeds = min(0.1, max(0.01, min(errors, default=0) / 2)), dict[Chain, int]()
        for course in courses:
            if course in self.fine:
                table(found)[:, course.rows] = self._counted(course, u, np.exp(table(rough)[course.rows]), seconds)
            elif chain := self.formulas.chain(course, u):
                seed = seeds.setdefault(chain, self.states.seed ^ len(seeds))
                logs, whole = chain.measured(self.design.eps(u), aim, seconds, seed, self.device)
                self.formulas.fill(found, course, u, chain, logs)
                self.unmeasured += [] if whole else [course]
        if deadline.expired():
            raise OutOfTime
        if np.isnan(found[0]).any():
            raise InputError(
                "At the best fit, walkers blow up or reach no steady state. Give bounds, or another guess."
            )
        self.offset, self.scatter = found[0] - rough, np.nan_to_num(found[1:] - found[0])
        self.quick.reference = self.tangent(replace(old, y=found[0])), noise
        return self.quick.reference[0]

    def _counted(self, course: Course, u: np.ndarray, rough: np.ndarray, seconds: float) -> np.ndarray:
        """The logarithms of the shares, then draws of them by a jackknife. `rough` stands in where no walker came."""
        count = max(_FEWEST, int(min(self._wanted(course), seconds / self.fine[course].seconds, 2**20)))
        self.fine[course] = replace(self.fine[course], count=count)
        labels, groups = self.quick.walkers.run(course, u, self.fine[course]), np.arange(count) * DRAWS // count
        shares = np.array([self.quick.counted(course, labels[:, groups != group]) for group in range(-1, DRAWS)])
        new = rough * (count * shares[0] + 0.5) / (count * rough + 0.5)
        if plan := self.quick.plans.get(course):
            self.quick.added[course] = new - np.where(rough > 0.5 / plan.count, rough, 0), count
        return np.log(new.clip(1e-300)) + (shares - shares[0]) / new.clip(0.5 / count) * math.sqrt(DRAWS - 1)

    def check(self, best: Tangent) -> tuple[int, float, float]:
        """Run fresh walkers with half the step, and let the landscape put them in basins.

        Returns how many, and their largest gap to the prediction, as a share and in standard errors.
        """

        def basins(vector: np.ndarray, x: Tensor) -> np.ndarray:
            chain = self.states.chain(vector)
            return np.array([*chain.homes, -1])[chain.basins(x).numpy()] if chain else np.full(len(x), -1)

        total, gap, worst = 0, 0.0, 0.0
        for course, plan in self.fine.items():
            fresh = replace(plan, count=max(1024, plan.count // 4), step=plan.step / 2, stream=plan.stream + 2)
            labels = self.quick.walkers.run(course, best.u, fresh, None if self.states.markers else basins)
            pair = self.quick.counted(course, labels), np.exp(self.likelihood.log_shares(best.y))[course.rows]
            # The arcsine of the root of a share has the same error at every share.
            angles = np.abs(np.subtract(*np.arcsin(np.sqrt(np.clip(pair, 0, 1)))))
            error = math.sqrt((1 / fresh.count + 1 / plan.count) * (1 if course.times else 2)) / 2
            total, gap = total + fresh.count, max(gap, np.nan_to_num(np.abs(np.subtract(*pair)), nan=1).max())
            worst = max(worst, np.nan_to_num(angles / error, nan=math.inf).max())
        if deadline.expired():
            raise OutOfTime
        return total, float(gap), float(worst)
