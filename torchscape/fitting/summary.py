"""From what the search found to a `Fit`, with everything that its user should be told."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchscape.common.text import listed
from torchscape.fitting.design import Course
from torchscape.fitting.likelihood import Tangent
from torchscape.fitting.predictor import Predictor
from torchscape.fitting.result import Fit, Measured, Profile, Sample, in_words
from torchscape.fitting.search import Side
from torchscape.fitting.space import Varied
from torchscape.fitting.verdicts import MISFIT, combinations, covariances, goodness, loose, stretched
from torchscape.model.model import Model


@dataclass
class Findings:
    """The state of the work, which a time limit may end at any point."""

    tangents: list[Tangent] = field(default_factory=list)
    rivals: list[tuple[np.ndarray, float]] = field(default_factory=list)  # other optima, and how much worse they are
    corrected: bool = False
    check: tuple[int, float, float] | None = None
    agrees: bool = True
    sides: list[Side] = field(default_factory=list)
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))
    problems: list[str] = field(default_factory=list)

    @property
    def best(self) -> Tangent:
        return self.tangents[0]


def summarise(predictor: Predictor, found: Findings) -> Fit:
    design, best, varied = predictor.design, found.best, predictor.design.varied
    verdict = goodness(best, predictor.seen.replicates, len(design.measured), predictor.scatter)
    covariance = covariances(best, verdict.widening, predictor.scatter)[1]
    flat, notes = loose(covariance, np.eye(len(varied))) & found.corrected, [*design.model.notices, *design.data.notes]
    ends, free = _intervals(predictor, found, flat, notes)
    inside = [(s.k, u) for s in found.sides for u, rise in s.points if rise < found.thresholds[s.k]]
    ridge = np.array([u for k, u in inside if free[k]])
    result = Fit(
        model=_fitted_model(predictor, best.u),
        eps=design.eps(best.u),
        values=design.values(best.u),
        intervals={v.name: tuple(v.value(e).clip(v.low, v.high).tolist()) for v, e in zip(varied, ends, strict=True)},
        undetermined=[each.name for each, is_free in zip(varied, free, strict=True) if is_free],
        combinations=combinations(varied, best.u, np.flatnonzero(flat).tolist(), covariance, ridge, verdict.quantile),
        goodness=verdict,
        states=[predictor.states.homes[a].names[0] for a in predictor.seen.counted],
        samples=_samples(predictor, found),
        readings=_readings(predictor, best),
        profiles={each.name: _profile(each, k, found) for k, each in enumerate(varied) if found.sides},
        check=_check(predictor, found),
        varied=varied,
        covariance=stretched(covariance, [u - best.u for k, u in inside if not flat[k]], verdict.quantile).tolist(),
        seed=predictor.states.seed,
        problems=found.problems,
        notes=notes,
    )
    _remark(result, predictor, found)
    return result


def _intervals(
    predictor: Predictor, found: Findings, flat: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The ends (P, 2) as coordinates, and which parameters are undetermined."""
    design, names = predictor.design, np.array([each.name for each in predictor.design.varied])
    ends = np.array([side.end for side in found.sides] or [math.nan] * 2 * len(names)).reshape(-1, 2)
    at_bound = np.isclose(ends, design.limits, atol=1e-6)
    free = flat | np.isinf(ends).any(1) | at_bound.all(1)
    if (bounded := at_bound.any(1) & ~free).any():
        notes.append(f"A bound ends the interval of {listed(names[bounded])}. The data allow values beyond it.")
    if lost := dict.fromkeys(names[side.k] for side in found.sides if side.lost):
        notes.append(
            f"The profile of {listed(lost, 24)} could not be followed to its end. There the interval is left open, or "
            "rests on the curvature at the optimum."
        )
    for u, rise in found.rivals if found.sides else ():
        around = u[:, None] + np.diff(ends) * [-0.5, 0.5]
        apart = ((around[:, 1] < ends[:, 0]) | (around[:, 0] > ends[:, 1])) & (rise < found.thresholds) & ~free
        if apart.any():
            notes.append(
                f"Another optimum fits about as well, and the intervals hold it: {in_words(design.values(u))}."
            )
            ends[apart], free = np.sort(np.hstack([ends, around])[apart])[:, [0, -1]], free | apart
    return ends, free


def _profile(varied: Varied, k: int, found: Findings) -> Profile:
    points = [(u[k], rise) for side in found.sides if side.k == k for u, rise in side.points]
    values, rises = np.array(sorted([(found.best.u[k], 0.0), *points])).T
    return Profile(varied.value(values).tolist(), rises.tolist(), float(found.thresholds[k]))


def _fitted_model(predictor: Predictor, u: np.ndarray) -> Model:
    design, states = predictor.design, predictor.states
    model = design.model.with_parameters({n: v for n, v in design.values(u).items() if n in design.model.parameters})
    vectors = np.concatenate([design.vectors(course, u) for course in (design.untreated, *design.courses)])
    places, labels = states.locate(vectors), dict(model.states)
    for a, home in enumerate(states.homes):
        if home.names and (seen := [each.x[a] for each in places if each.exists[a]]):
            labels[home.names[0]] = dict(zip(model.variables, seen[0].tolist(), strict=True))
    return model.replaced(states=labels, defaults=model.defaults | {"eps": [design.eps(u)], "interpretation": "ito"})


def _condition(course: Course) -> dict[str, Any]:
    return course.values | {name: str(given) for name, given in course.schedule.items() if name not in course.values}


def _samples(predictor: Predictor, found: Findings) -> list[Sample]:
    shares, samples = np.exp(predictor.likelihood.log_shares(found.best.y)), []
    for course in predictor.design.courses:
        by = "walkers" if course in predictor.fine else "measured rates"
        method = "walkers" if course in predictor.quick.plans else "formula" + f", corrected by {by}" * found.corrected
        start = None if course.start is None else str(course.start)
        for row in course.rows:
            time = predictor.design.conditions[row].time
            counts = predictor.seen.replicates[row][:, :-1].tolist()
            samples.append(Sample(_condition(course), start, time, counts, shares[row, :-1].tolist(), method))
    return samples


def _readings(predictor: Predictor, best: Tangent) -> list[Measured]:
    rows = zip(
        predictor.design.data.readings, predictor.design.measured, best.y[best.likelihood.counts.size :], strict=False
    )
    return [
        Measured(
            f"{r.variable} in {r.state}" if r.variable else f"time from {course.start} to {r.state}",
            _condition(course),
            r.value,
            r.error,
            float(y) if r.variable else math.exp(y),
        )
        for r, course, y in rows
    ]


def _check(predictor: Predictor, found: Findings) -> str:
    if found.check is None:
        return "Walkers did not check the optimum."
    (count, gap, errors), said = found.check, []
    if count:
        said.append(
            f"At the optimum, {count:,} fresh walkers with half the time step {'dis' * (not found.agrees)}agree with "
            f"the fitted shares. They differ by at most {gap:.2g}, and by at most {errors:.1f} standard errors."
        )
    if any(course not in predictor.fine for course in predictor.by_formula):
        said.append(
            "Switching times, and rows too slow for plain walkers, rest on one run of `measure` near the optimum."
        )
    return " ".join(said) or "Positions need no walkers."


def _remark(result: Fit, predictor: Predictor, found: Findings) -> None:
    design, best, verdict = predictor.design, found.best, result.goodness
    problems, notes = result.problems, result.notes

    def where(courses: list[Course]) -> str:
        return listed(dict.fromkeys(in_words(_condition(course)) or "the model's own values" for course in courses), 4)

    gone = predictor.seen.missing(best.y)
    for a in sorted({a for _, a in gone}):
        problems.append(
            f"The data have {predictor.states.homes[a].names[0]}, but the fitted model has no such state at "
            f"{where([course for course, own in gone if own == a])}. Vary other parameters, or widen the bounds. "
            "If cells only pass through it, classify them by the nearest label."
        )
    if verdict.p_value < MISFIT and found.corrected:
        problems.append(
            f"The model does not fit the data: the deviance is {verdict.deviance:.4g} where about "
            f"{verdict.freedom:.3g} is expected (p {f'= {verdict.p_value:.1g}' if verdict.p_value else '< 1e-300'})."
            + f" The intervals are {verdict.widening**0.5:.2g} times as wide for it, but assume the model."
            * bool(result.values)
        )
    problems += [f"{result.check} The fit is biased by about that."] * (not found.agrees)
    if verdict.overdispersed:
        notes.append(
            f"The replicates scatter more than counting explains, with {verdict.dispersion:.2g} times the variance. "
            "The intervals are widened to match."
        )
    if math.isnan(verdict.p_value):
        notes.append("The data have no more free numbers than the fit uses, so they cannot test the model.")
    if (elsewhere := 1 - min((sum(sample.expected) for sample in result.samples), default=1)) > 0.01:
        notes.append(f"The fit puts up to {elsewhere:.0%} of the cells in states that the data never name, or in none.")
    if predictor.unmeasured:
        notes.append(
            f"At {where(predictor.unmeasured)}, some rates were too slow to measure and are those of the formula."
        )
    ends = [s.points[-1][0] for s in found.sides if s.points and design.varied[s.k].name not in result.undetermined]
    if rough := [c for c in predictor.by_formula if not all(predictor.formulas.holds(c, u) for u in ends)]:
        notes.append(
            f"At {where(rough)}, the intervals reach beyond where the formula holds. The prediction at the optimum is "
            "measured, but its changes are those of the formula, so the ends are rough."
        )
    if (asked := design.model.defaults.get("interpretation", "ito")) != "ito":
        notes.append(f"The noise is taken in Ito's sense, though the model asks for {asked}.")
