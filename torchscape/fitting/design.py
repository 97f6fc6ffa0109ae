"""The experiment: which samples lie along one course of the parameters, and what those are at each time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchscape.common.arguments import CPU, as_points
from torchscape.driven.drive import Drive, frozen
from torchscape.driven.schedules import Schedules, as_signals
from torchscape.errors import InputError
from torchscape.fitting.space import Varied, noise_name
from torchscape.kernels.batch_field import BatchField
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.model.request import unknown
from torchscape.readers.counts import Condition, Counts


@dataclass(eq=False)
class Course:
    """One treatment of cells from one start. It has no times at steady state, and for a reading."""

    values: dict[str, float]
    schedule: dict[str, Any]
    start: str | tuple[float, ...] | None
    times: list[float] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)  # its samples, in the order of time


class Design:
    """A *vector* holds all the parameters of the model, and a point `u` the coordinates of the varied ones."""

    def __init__(self, model: Model, data: Counts, varied: list[Varied], eps: float, schedule: Schedules | None):
        self.model, self.data, self.varied, self._eps = model, data, varied, eps
        self.conditions = sorted(data.samples, key=lambda condition: condition.time or 0)
        self.untreated = Course({}, {}, None)
        if schedule is not None and not isinstance(schedule, Mapping):
            as_signals(model, schedule, 1)
        if schedule and all(condition.time is None for condition in self.conditions):
            raise InputError("A schedule acts in the rows with a time, and there are none. Add the times, or drop it.")
        courses: dict[Condition, Course] = {}
        for row, condition in enumerate(self.conditions):
            key = replace(condition, time=None if condition.time is None else 0)
            course = courses.setdefault(key, self._course(condition, schedule or {}))
            course.rows.append(row)
            course.times += [] if condition.time is None else [condition.time]
        self.courses = list(courses.values())
        self.measured = [self._course(reading.condition, {}) for reading in data.readings]
        self.every, self.usual_drift = [*self.courses, *self.measured], 1.0
        for reading in data.readings:
            if reading.variable is not None and reading.variable not in model.species:
                raise unknown("variable", reading.variable, model.species)
            if reading.variable is None and reading.condition.start in (reading.state, *_points(reading.condition)):
                raise InputError(f"A switching time to {reading.state} needs another state as its start. Name one.")

    def _course(self, condition: Condition, schedule: Schedules) -> Course:
        if both := [each.name for each in self.varied if each.name in dict(condition.values)]:
            raise InputError(f"{both[0]} is both fitted and set by a column of the data. Drop one of the two.")
        if self.model.clock and condition.time is None:
            raise InputError(f"{self.model.name} depends on time, so every row needs a time. Or freeze it: --at-time.")
        for point in _points(condition):
            as_points(point, self.model.size, CPU, "A start")
        values = {name: value for name, value in condition.values if isinstance(value, float)}
        own = {name: value for name, value in condition.values if name not in values}
        return Course(values, {} if condition.time is None else {**schedule, **own}, condition.start)

    @property
    def limits(self) -> np.ndarray:
        return np.array([each.limits for each in self.varied]).reshape(-1, 2)

    @property
    def strides(self) -> np.ndarray:
        return np.array([each.stride for each in self.varied])

    def values(self, u: np.ndarray) -> dict[str, float]:
        return {each.name: float(each.value(own)) for each, own in zip(self.varied, u, strict=True)}

    def eps(self, u: np.ndarray) -> float:
        return self.values(u).get(noise_name(self.model), self._eps)

    def is_driven(self, course: Course) -> bool:
        return bool(course.times and (course.schedule or self.model.clock))

    def drive(self, course: Course, u: np.ndarray) -> Drive:
        model, end = self.model.replaced(parameters=self._parameters(course, u)), course.times[-1] or 1e-12
        return Drive(model, end, as_signals(model, course.schedule, end))

    def vectors(self, course: Course, u: np.ndarray, times: Any = None) -> np.ndarray:
        """(T, all parameters); by default at the start and at each sample."""
        times = np.array([0, *(course.times or [0])] if times is None else times, dtype=float)
        vectors = np.tile(np.array([*self._parameters(course, u).values()], dtype=float), (len(times), 1))
        if self.is_driven(course):
            drive = self.drive(course, u)
            vectors[:, drive.columns] = drive.values(times)
        return vectors

    def _parameters(self, course: Course, u: np.ndarray) -> dict[str, float]:
        values = self.values(u) | course.values
        return {name: values.get(name, value) for name, value in self.model.parameters.items()}

    def model_at(self, vector: np.ndarray) -> Model:
        pairs = zip(self.model.parameters.items(), vector.tolist(), strict=True)
        return frozen(self.model, {name: new for (name, old), new in pairs if new != old})

    def field(self, vectors: np.ndarray) -> BatchField:
        """With one item for each vector."""
        shared = field_for(self.model.replaced(clock=None), CPU)
        assert isinstance(shared, EquationField)
        return BatchField(shared, torch.from_numpy(vectors), shared.boxes.expand(len(vectors), -1, -1))

    def set_units(self, x: torch.Tensor) -> None:
        """Scale the coordinates by how they change the drift at the points x, beside its usual size there."""
        courses, scale = self.every, self.model.scale

        def drift(u: np.ndarray) -> torch.Tensor:
            vectors = np.concatenate([self.vectors(course, u) for course in courses])
            return (self.field(vectors).drift(x.expand(len(vectors), -1, -1).contiguous()) / scale).nan_to_num(0, 0, 0)

        self.varied = [
            replace(each, unit=1.0 if each.logarithmic else abs(each.guess) / 2 or 1.0) for each in self.varied
        ]
        first = drift(np.zeros(len(self.varied)))
        usual = self.usual_drift = float(first.norm(dim=2).median()) or 1.0
        for k, step in enumerate(1e-6 * np.eye(len(self.varied))):
            each, slope = self.varied[k], float((drift(step) - first).square().sum(2).mean().sqrt()) / 1e-6
            stride = usual / slope if slope > 1e-6 * usual else 1
            units = 1 if each.logarithmic else max(1, stride) if each.guess else stride
            units = min(units, each.limits[1] - each.limits[0])
            self.varied[k] = replace(each, unit=each.unit * units, stride=min(1, stride / units))


def _points(condition: Condition) -> list[tuple[float, ...]]:
    return [condition.start] if isinstance(condition.start, tuple) else []
