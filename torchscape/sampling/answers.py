"""The one place that decides which share, time or rate is shown.

It is the measured value where there is one, else a formula where that holds, else nothing and the command that
measures it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.results import RELAYED
from torchscape.action.trees import lowest_exits, recurrent
from torchscape.common.arguments import CPU, as_eps
from torchscape.common.display import Row, ShownAsTable, grid_rows
from torchscape.common.files import quoted
from torchscape.common.text import listed
from torchscape.errors import InputError
from torchscape.potential.curl.existence import no_a_type
from torchscape.potential.rates.chains import MOST_STATES_TO_WEIGH, log_shares, odds_shifts
from torchscape.potential.rates.doubts import MOST_DOUBT, doubts, margin
from torchscape.potential.rates.formulas import channel_rates
from torchscape.potential.result import Landscape
from torchscape.potential.wording import slack
from torchscape.sampling.integrator import A_TYPE, INTERPRETATIONS, ITO, STRATONOVICH
from torchscape.sampling.options import MOST_RARITY, as_option
from torchscape.sampling.results import Measurement, process_of

Basis = Literal["measured", "formula", "formula, upper bound", "unknown"]
MEASURED, FORMULA, BOUND, UNKNOWN = get_args(Basis)
NEGLIGIBLE = 1e-3  # a share below this may be given as just that
_MOST_VARIABLES_UNASKED = 12  # beyond, Ito prefactors take seconds
_BEYOND = 3  # a doubt that is too large is not itself to be trusted, and counts so many times


@dataclass(frozen=True)
class Answer:
    """One number, and what it rests on. A formula is given only where it should be right to a factor of 2."""

    basis: Basis = UNKNOWN
    log_value: float = math.nan  #: its logarithm, since a formula may leave the range of floats
    error: float = math.nan  #: one standard error of a measured value, absolute

    @property
    def value(self) -> float:
        return math.inf if self.log_value > 709 else math.exp(self.log_value)


@dataclass(frozen=True, repr=False)
class Answers(ShownAsTable):
    """For one process, at each of E noise strengths, with the A states in the order of `Landscape.states`."""

    eps: tuple[float, ...]
    interpretation: str
    process: str  #: "A-type", "Ito", "Stratonovich" or "jumps"
    states: tuple[str, ...]  #: ids
    labels: tuple[str, ...]
    shares: list[list[Answer]]  #: [E][A] of the time in each basin
    escape_times: list[list[Answer]]  #: [E][A]
    rates: list[dict[tuple[int, int], Answer]]  #: [E], by the positions of two states that a gate or a walker joins
    command: str  #: that measures these, without its `--eps`; empty where nothing can
    reason: str  #: why formulas are missing

    def table(self) -> list[Row]:
        """A row for each eps and state. Each share and escape time has its error and its basis beside it."""
        columns = {
            name + suffix: [[getattr(answer, part) for answer in row] for row in rows]
            for name, rows in (("share", self.shares), ("escape_time", self.escape_times))
            for suffix, part in (("", "value"), ("_error", "error"), ("_basis", "basis"))
        }
        noise = {"eps": self.eps, "process": [self.process] * len(self.eps)}
        return grid_rows([noise, {"state": self.states, "label": self.labels}], **columns)

    def whole(self) -> Answers:
        """At only the noise strengths where every share and escape time is known, if there are any."""
        rows = [e for e, eps in enumerate(self.eps) if _written(eps) not in self._missing()] or range(len(self.eps))
        shares, times, rates = ([own[e] for e in rows] for own in (self.shares, self.escape_times, self.rates))
        return replace(self, eps=tuple(self.eps[e] for e in rows), shares=shares, escape_times=times, rates=rates)  # type: ignore[arg-type]

    def gaps(self) -> str:
        """Which shares and escape times are unknown, and why, in words. Empty if none is."""
        said = f"Some {self.process} shares or escape times are not known at eps = {listed(self._missing())}."
        return f"{said} {self.reason}" if self._missing() else ""

    def remedy(self) -> str:
        """The command that measures those, if there is one."""
        return f"{self.command} --eps {','.join(self._missing())}" if self.command and self._missing() else ""

    def _missing(self) -> list[str]:
        rows = zip(self.eps, self.shares, self.escape_times, strict=True)
        return [_written(eps) for eps, shares, times in rows if any(each.basis == UNKNOWN for each in shares + times)]

    def __repr__(self) -> str:
        return f"Answers({len(self.states)} states, {self.process} at eps = {listed(f'{e:g}' for e in self.eps)})"


def _written(eps: float) -> str:
    return repr(eps).removesuffix(".0")


def unequal_shares(land: Landscape, found: Answers) -> str:
    """Why two states of level potential hold different shares, at the noise where they differ most. Or nothing."""
    level = [i for i, state in enumerate(land.states) if state.potential is not None]
    potentials, margin = [state.potential or 0 for state in land.states], slack(land)
    gaps = [
        (a.value - b.value, e, i, j)
        for i, j in itertools.permutations(level[:MOST_STATES_TO_WEIGH], 2)
        if abs(potentials[i] - potentials[j]) <= margin
        for e, shares in enumerate(found.shares)
        for a, b in [(shares[i], shares[j])]
        if a.basis == b.basis == MEASURED
        and a.value - b.value > max(3 * (a.error + b.error), 0.03)
        or a.basis == b.basis == FORMULA
        and a.value > max(2 * b.value, 0.03)
    ]
    if not gaps:
        return ""
    _, e, i, j = max(gaps)
    more, less, eps = land.states[i], land.states[j], found.eps[e]
    said = (
        f"{more.label} and {less.label} are level, yet at eps = {eps:g} they hold {found.shares[e][i].value:.0%} and "
        f"{found.shares[e][j].value:.0%}. A potential is the depth of a well, and a share counts its whole basin."
    )
    wider = (
        math.exp(more.log_width - less.log_width) if more.log_width is not None and less.log_width is not None else 0
    )
    if wider > 1.05:
        said += f" The well of {more.label} is {wider:.2g} times as wide at its bottom."
    if eps > min(lowest_exits(land.barriers).get(each.id, math.inf) for each in (more, less)) / 3:
        said += " Noise this strong spreads cells far beyond the wells, so what counts is where the flow draws the edge"
        said += " between the basins."
    if found.interpretation != A_TYPE and not one_process(land):
        said += f" Besides, under {found.process} the density follows the potential only as eps falls."
    return said


def leading_interpretation(land: Landscape, asked: str | None = None) -> str:
    """The caller's choice or the model file's; else A-type if the model declares Q, and otherwise Ito."""
    asked = as_option(asked, INTERPRETATIONS, "interpretation")
    asked = asked or (land.model.defaults.get("interpretation") if land.model else None)
    return ITO if land.noise == "jumps" else asked or (A_TYPE if land.model and land.model.has_curl else ITO)


def one_process(land: Landscape) -> bool:
    """Whether A-type and Ito are plainly the same."""
    return len(land.variables) == 1 and bool(land.model.constant_noise if land.model else land.noise == "additive")


def shown_interpretations(land: Landscape, measurements: Sequence[Measurement], asked: str | None = None) -> list[str]:
    """Those that were measured, with the leading one first; that one alone if none was, or if all are the same."""
    lead = leading_interpretation(land, asked)
    found = sorted(dict.fromkeys(each.interpretation for each in measurements), key=lambda reading: reading != lead)
    return found if found and not one_process(land) else [lead]


def answers(
    land: Landscape,
    measurements: Sequence[Measurement] = (),
    eps: ArrayLike | None = None,
    *,
    interpretation: str | None = None,
    quick: bool = False,
) -> Answers:
    """Each share, escape time and rate: measured, or else by a formula that holds at that noise, or else unknown.

    Args:
        measurements: What `measure` or `open_measurements` returned. Those of another process are passed over.
        eps: By default the landscape's own.
        interpretation: "ito", "a-type" or "stratonovich". By default the model file's; else A-type if the model
            declares Q, and otherwise Ito.
        quick: Do without Ito prefactors where they would take seconds, in models of over 12 variables.

    >>> found = ts.answers(ts.landscape(ts.load("toggle")), eps=[0.03, 0.5])
    >>> found.process, [row[0].basis for row in found.escape_times]
    ('Ito', ['formula', 'unknown'])
    """
    if not isinstance(land, Landscape):
        raise InputError(f"answers needs a Landscape, not {type(land).__name__}. Use torchscape.landscape first.")
    levels, reading = land.eps if eps is None else as_eps(eps), leading_interpretation(land, interpretation)
    measurements = [measurements] if isinstance(measurements, Measurement) else measurements
    ids = tuple(state.id for state in land.states)
    if any(each.states != ids for each in measurements):
        raise InputError(f"A measurement has other states than {land.name}. Give those of this landscape.")
    own = [each for each in measurements if each.interpretation == reading or one_process(land)]
    reason = _no_formula(land, reading, any(each.shortcuts for each in measurements), quick)
    ways = _Ways(land, levels, reading, trusted=not reason)
    shares, times, rates = [], [], []
    for e, level in enumerate(levels):
        rows = [(each, each.eps.index(level)) for each in own if level in each.eps]
        rates.append({pair: _measured(rows, "rates", *pair) or ways.rate(e, *pair) for pair in ways.pairs(rows)})
        times.append([_measured(rows, "escape_time", i) or ways.escape_time(e, i) for i in range(len(ids))])
        found = [_measured(rows, "occupancy", i) for i in range(len(ids))]
        shares.append([each for each in found if each] if all(found) else ways.shares(e, rates[-1]))
    reason = reason or " ".join(["No formula holds for them.", *ways.lacking[:1]])
    if land.skeleton and max(lowest_exits(land.barriers).values(), default=0) > MOST_RARITY * min(levels):
        reason += f" A barrier of over {MOST_RARITY} eps cannot be measured."
    impossible = land.skeleton is None or reading == A_TYPE and no_a_type(land)
    command = f"torchscape measure {quoted(land.folder) if land.folder else 'MODEL'} --interpretation {reading}"
    names = process_of(reading, land.noise == "jumps"), ids, tuple(state.label for state in land.states)
    return Answers(levels, reading, *names, shares, times, rates, "" if impossible else command, reason)


def _no_formula(land: Landscape, reading: str, undercut: bool, quick: bool) -> str:
    if land.skeleton is None:
        return "A barrier table gives only the ratios of peak densities."
    if reading == A_TYPE and (reason := no_a_type(land)):
        return reason
    if not land.complete or undercut:
        return f"The formulas rest on the landscape, which {'has a barrier too high' if undercut else 'is incomplete'}."
    if land.model is None:
        return "Without the model's code, there is no telling whether a formula holds."
    if reading == STRATONOVICH and not land.model.constant_noise:
        return "There is no Stratonovich formula."
    if reading == A_TYPE and not (land.model.has_curl or land.model.size == 1):
        return "Only walkers can tell whether this model has an A-type process."
    if quick and reading != A_TYPE and land.model.size > _MOST_VARIABLES_UNASKED:
        return "For a model of this size, formulas are worked out only for the page of a report."
    return ""


def _measured(rows: list[tuple[Measurement, int]], name: str, *at: int) -> Answer | None:
    """The most precise value. A rate of zero is one that no walker showed."""
    pairs = [[float(getattr(each, field)[e, *at]) for field in (name, f"{name}_error")] for each, e in rows]
    pairs = [[value, error] for value, error in pairs if value > 0 or value == 0 and name == "occupancy"]
    if not pairs:
        return None
    value, error = min(pairs, key=lambda pair: pair[1] if pair[1] >= 0 else math.inf)
    return Answer(MEASURED, math.log(value) if value else -math.inf, error)


class _Ways:
    """The formula for the rate over each barrier, with its doubt."""

    def __init__(self, land: Landscape, eps: tuple[float, ...], reading: str, *, trusted: bool) -> None:
        number = {state.id: position for position, state in enumerate(land.states)}
        self.size, self.rows = len(number), dict[tuple[int, int], list[int]]()
        for row, b in enumerate(land.barriers):
            if b.source != b.target and b.status != RELAYED and not b.blocked and b.action >= 0:
                self.rows.setdefault((number[b.source], number.get(b.target or "", self.size)), []).append(row)
        self.trusted, self.joined = trusted, bool(recurrent(list(number), land.barriers).any())
        rarity = torch.tensor([[b.action / level for b in land.barriers] for level in eps], device=CPU).double()
        doubt = doubts(land, eps) if trusted else torch.full_like(rarity, math.inf)
        self.log_rate, self.lacking = -rarity, list[str]()
        if (doubt <= MOST_DOUBT).any():  # or else the prefactors are not worth computing
            channels = channel_rates(land, eps, A_TYPE if reading == A_TYPE else ITO)
            self.log_rate, doubt = channels.log_rate.to(CPU), doubt.where(channels.prefactor_known.to(CPU), math.inf)
            direct = [land.barriers[row] for rows in self.rows.values() for row in rows if reading != A_TYPE]
            self.lacking = [
                f"{b.source} over {b.saddle} has no prefactor. {b.ito_reason}" for b in direct if b.ito_reason
            ]
        else:
            doubt = torch.full_like(doubt, math.inf)
        self.doubt = doubt.where(doubt <= MOST_DOUBT, (_BEYOND * doubt).minimum(margin(rarity)))

    def pairs(self, rows: list[tuple[Measurement, int]]) -> list[tuple[int, int]]:
        seen = {(i, j) for each, e in rows for i, j in (each.rates[e] > 0).nonzero().tolist()}
        return sorted(seen | {pair for pair in self.rows if pair[1] < self.size})

    def _total(self, e: int, rows: list[int]) -> tuple[float, float]:
        """The logarithm of the sum of these rates, and its doubt."""
        logs, doubt = self.log_rate[e, rows], self.doubt[e, rows]
        low, total, high = torch.stack([logs - doubt, logs, logs + doubt]).logsumexp(1).tolist()
        return total, max(total - low, high - total)

    def rate(self, e: int, source: int, target: int) -> Answer:
        total, doubt = self._total(e, self.rows[source, target])
        return Answer(FORMULA, total) if doubt <= MOST_DOUBT else Answer()

    def escape_time(self, e: int, source: int) -> Answer:
        if not (rows := [row for pair, own in self.rows.items() if pair[0] == source for row in own]):
            return Answer(FORMULA, math.inf) if self.trusted or self.size == 1 else Answer()
        total, doubt = self._total(e, rows)
        return Answer(FORMULA, -total) if doubt <= MOST_DOUBT else Answer()

    def shares(self, e: int, rates: dict[tuple[int, int], Answer]) -> list[Answer]:
        """Those of the chain of rates, measured or not, that its doubts cannot move far."""
        if self.size == 1:
            return [Answer(FORMULA, 0.0)]
        if not (self.trusted and self.joined and 1 < self.size <= MOST_STATES_TO_WEIGH):
            return [Answer()] * self.size
        logs = self.log_rate.new_full((self.size, self.size), -math.inf)
        doubt = torch.zeros_like(logs)
        for pair, rate in rates.items():
            measured = rate.log_value, min(5.0, 2 * rate.error / rate.value) if rate.basis == MEASURED else 0
            logs[pair], doubt[pair] = measured if rate.basis == MEASURED else self._total(e, self.rows[pair])
        return list(_judged(log_shares(logs[None])[0], odds_shifts(logs, doubt).norm(dim=(0, 1))))


def _judged(logs: Tensor, doubts: Tensor) -> Iterator[Answer]:
    """Doubts are in the odds, so that a share of 90% is not let through where it may be 50%."""
    for state, (log, doubt) in enumerate(zip(logs.tolist(), doubts.tolist(), strict=True)):
        rest = float(torch.cat([logs[:state], logs[state + 1 :]]).logsumexp(0))
        if doubt <= MOST_DOUBT or rest + doubt < math.log(NEGLIGIBLE):
            yield Answer(FORMULA, log)
        else:
            yield Answer(BOUND, math.log(NEGLIGIBLE)) if log + doubt < math.log(NEGLIGIBLE) else Answer()
