"""What `fit` returns, and its folder."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress, quiet
from torchscape.common.files import write_atomically
from torchscape.driven.drive import frozen
from torchscape.errors import InputError
from torchscape.fitting.chains import Chain
from torchscape.fitting.derived import Quantity, derive
from torchscape.fitting.space import Varied
from torchscape.fitting.verdicts import Goodness, loose
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.sampling.options import as_positive
from torchscape.storage.codec import FORMAT, Arrays, decode_fields, encode_fields, read_json, reading, to_json
from torchscape.storage.model_data import MODEL, model_from_data, model_to_data
from torchscape.storage.model_file import model_text
from torchscape.storage.parts import fingerprint, holds_run, read_checked, versions
from torchscape.storage.store import FIT, check_kind, check_writable, digest, write_files, writing_to
from torchscape.storage.tables import to_csv

FITTED = "fitted.toml"
_TABLES = "parameters.csv", "samples.csv", "profiles.csv", "derived.csv"
_MOST_CONDITIONS, _MEASURING = 8, 30.0  # that are derived unasked, and nominal seconds for all of those


@dataclass(frozen=True)
class Sample:
    """The cells of one condition and time, in the order of `Fit.states`."""

    condition: dict[str, Any]  #: a value or a schedule for each parameter that was set
    start: str | None
    time: float | None  #: None at steady state
    counts: list[list[float]]  #: of each replicate
    expected: list[float]  #: shares; they sum to less than 1 where the model has states that the data do not name
    method: str  #: what gave the slopes, and what the shares

    @property
    def observed(self) -> list[float]:
        """The shares of all replicates together."""
        return (np.sum(self.counts, 0) / np.sum(self.counts)).tolist()


@dataclass(frozen=True)
class Measured:
    """A measured position or mean switching time, beside the fitted one."""

    what: str
    condition: dict[str, Any]
    value: float
    error: float
    expected: float


@dataclass(frozen=True)
class Profile:
    """The least deviance with one parameter held, above that of the optimum."""

    values: list[float]
    rises: list[float]
    threshold: float  #: the rise at the ends of the interval: 3.84, and more for scatter and the walkers' noise


@dataclass(repr=False)
class Fit:
    """The parameters that make the counts likeliest, and how far the data pin them down."""

    model: Model  #: with the fitted values, its states named as in the data, and `eps` as its own
    eps: float
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]  #: at 95%; an end that the data do not set is a bound, or infinite
    undetermined: list[str]
    combinations: list[str]  #: what the data do fix of those
    goodness: Goodness
    states: list[str]  #: those that were counted
    samples: list[Sample]
    readings: list[Measured]
    profiles: dict[str, Profile]
    check: str  #: what walkers found at the optimum
    varied: list[Varied]
    covariance: list[list[float]]  #: of the coordinates of `varied`
    seed: int
    problems: list[str] = field(default_factory=list)  #: each makes the command line exit 3
    notes: list[str] = field(default_factory=list)
    derived: list[Quantity] | None = None  #: what `predict` gives for the conditions of the data, once it is saved
    folder: Path | None = None

    def __repr__(self) -> str:
        values = "".join(f", {name} = {value:.4g}" for name, value in list(self.values.items())[:6])
        return f"Fit({self.name!r}{values}{', ...' * (len(self.values) > 6)}{', doubtful' * (not self.complete)})"

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def complete(self) -> bool:
        return not self.problems

    def table(self) -> list[dict[str, Any]]:
        """A row for each parameter."""
        return [
            {
                "parameter": name,
                "value": self.values[name],
                "low": low,
                "high": high,
                "determined": name not in self.undetermined and low <= high,
            }
            for name, (low, high) in self.intervals.items()
        ]

    def predict(self, condition: Mapping[str, float] | None = None, *, work: float = 10.0) -> list[Quantity]:
        """The barriers, steady shares and mean switching times of the fitted model, with 95% intervals.

        Args:
            condition: Values of parameters that were not fitted, such as a dose; and the time, if the model has one.
            work: About how many seconds of one core the walkers may take.
        """
        condition = dict(condition or {})
        if fitted := [name for name in condition if name in self.values]:
            raise InputError(f"{fitted[0]} was fitted, so it is no part of a condition. Leave it out.")
        if self.model.clock and self.model.clock not in condition:
            raise InputError(f"{self.name} depends on time. Give a moment, as in {{{self.model.clock!r}: 0}}.")
        covariance, model = np.reshape(self.covariance, 2 * [len(self.varied)]), frozen(self.model, condition)

        def margin(slopes: np.ndarray) -> float:
            variance = math.inf if loose(covariance, slopes) else abs(slopes @ covariance @ slopes)
            return math.sqrt(self.goodness.quantile * variance)

        chain = Chain(landscape(model, eps=self.eps, seed=self.seed, device="cpu"))
        units = {each.name: each.slope(self.values[each.name]) for each in self.varied}
        given = {name: model.parameters[name] for name in condition}
        return [
            Quantity(given, *fields) for fields in derive(chain, self.eps, units, margin, as_positive(work, "work"))
        ]

    def save_model(self, file: str | Path) -> Path:
        """Write `model` as a TOML file that every command reads."""
        with writing_to((file := Path(file)).parent):
            write_atomically(file, model_text(self.model))
        return file

    def save(self, folder: str | Path, progress: Progress = quiet) -> Path:
        """Write a folder that `torchscape.open` reads back, with the model as fitted.toml. It fills in `derived`."""
        check_fit_folder(folder := Path(folder))
        if self.derived is None:
            self.derived = self._derive_all(progress)
        files = {MODEL: to_json(model_to_data(self.model)), **self._tables()}
        try:
            files[FITTED] = model_text(self.model).encode()
        except InputError as error:
            self.notes = list(dict.fromkeys([*self.notes, f"There is no {FITTED}. {error}"]))
        data = encode_fields(self, Arrays(), "", skip=("model", "folder"))
        data = {
            "format": FORMAT,
            **data,
            "model": digest(files[MODEL]),
            "clock": self.model.clock,
            "versions": versions(),
        }
        unchanged = holds_run(folder, fingerprint(data))
        write_files(folder, {**files, FIT: to_json(data)}, keep=lambda name: unchanged)
        self.folder = folder
        return folder

    def _derive_all(self, progress: Progress) -> list[Quantity]:
        rows: list[Sample | Measured] = [*self.samples, *self.readings]
        conditions = [{n: v for n, v in row.condition.items() if isinstance(v, float)} for row in rows]
        distinct = [dict(key) for key in sorted({tuple(each.items()) for each in conditions})]
        if self.model.clock:
            distinct = [each | {self.model.clock: max(s.time or 0 for s in self.samples)} for each in distinct]
        found, chosen = list[Quantity](), distinct[:: math.ceil(len(distinct) / _MOST_CONDITIONS)]
        for condition in chosen:
            progress("Measuring the shares and switching times of the fitted model")
            found += [] if deadline.expired() else self.predict(condition, work=_MEASURING / len(chosen))
        if deadline.expired():
            self.problems.append("The time limit left out some barriers, shares and times of the fitted model.")
        return found

    def _tables(self) -> dict[str, bytes]:
        samples = [
            {"condition": in_words(s.condition), "start": s.start, "time": s.time, "state": state}
            | {"count": count, "observed": seen, "expected": share, "method": s.method}
            for s in self.samples
            for state, count, seen, share in zip(
                self.states, np.sum(s.counts, 0).tolist(), s.observed, s.expected, strict=True
            )
        ]
        profiles = [
            {"parameter": name, "value": value, "rise": rise, "threshold": each.threshold}
            for name, each in self.profiles.items()
            for value, rise in zip(each.values, each.rises, strict=True)
        ]
        derived = [asdict(each) | {"condition": in_words(each.condition)} for each in self.derived or ()]
        tables = zip(_TABLES, (self.table(), samples, profiles, derived), strict=True)
        return {name: to_csv(list(rows[0]), ([*row.values()] for row in rows)) for name, rows in tables if rows}


def in_words(condition: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {f'{v:g}' if isinstance(v, float) else v}" for name, v in condition.items())


def check_fit_folder(folder: str | Path) -> None:
    check_writable(folder, (FIT, MODEL, FITTED, *_TABLES))
    check_kind(Path(folder), FIT)


def open_fit(head: Path) -> Fit:
    data = read_json(head)
    with reading(head):
        model = model_from_data(json.loads(read_checked(head.parent / MODEL, data["model"])))
        assert model
        return Fit(
            model.replaced(clock=data["clock"]), **decode_fields(Fit, data, {}, CPU, ("model",)), folder=head.parent
        )
