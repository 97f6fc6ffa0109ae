"""What small-noise theory expects of the walkers, and how their counts compare with it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.action.results import CONVERGED, RELAYED, Barrier
from torchscape.potential.rates.formulas import LEAST_RARITY, channel_rates
from torchscape.sampling.integrator import A_TYPE, ITO, STRATONOVICH
from torchscape.sampling.summary import mixing_time, rates
from torchscape.validation.experiment import Experiment, Validator, log_or_nan
from torchscape.validation.judge import Gap, at_worst_inconclusive
from torchscape.validation.verdicts import Comparison

_RATE_RESOLUTION = 0.9  # in the logarithm


class Escape(NamedTuple):
    """The ways out of one state at one noise strength."""

    barrier: float  # their mean, weighted by their rates
    log_rate: float  # of all together; where a prefactor is missing, it is guessed from the well's relaxation
    prefactor_known: bool
    asymptotic: bool  # False where the noise bends the flow too much, or vanishes, for the formula of the rate


def crossing_barriers(validator: Validator) -> list[Barrier]:
    """Those that walkers can be seen to cross."""
    return [b for b in validator.land.barriers if b.status == CONVERGED and b.path and b.target not in (None, b.source)]


def _log_rates(validator: Validator, eps: float) -> tuple[Tensor, Tensor]:
    """Over each barrier, and whether its prefactor is known."""
    reading, model = validator.interpretation, validator.sampler.integrator.model
    channels = channel_rates(validator.land, eps, A_TYPE if reading == A_TYPE else ITO)
    known = channels.prefactor_known & (reading != STRATONOVICH or model.constant_noise)
    guess = math.log(validator.sampler.slowest / (2 * math.pi))
    return (channels.log_rate[0] + torch.where(channels.prefactor_known, 0, guess)).cpu(), known.cpu()


def escapes(validator: Validator, eps: float) -> dict[int, Escape]:
    """By position in `states`, for those whose ways out all converged."""
    land, (log_rate, known), found = validator.land, _log_rates(validator, eps), {}
    first_order = channel_rates(land, eps, A_TYPE if validator.interpretation == A_TYPE else ITO).first_order[0].cpu()
    for number, state in enumerate(land.states):
        exits = {row: b for row, b in enumerate(land.barriers) if b.source == state.id and b.status != RELAYED}
        exits = {row: b for row, b in exits.items() if b.target not in (None, b.source)}
        if exits and all(barrier.status == CONVERGED for barrier in exits.values()):
            share = log_rate[list(exits)].softmax(0)
            barrier = float(share @ share.new_tensor([barrier.action for barrier in exits.values()]))
            certain = float(share[~known[list(exits)]].sum()) < 0.01
            asymptotic = float(share[~first_order[list(exits)]].sum()) < 0.01
            asymptotic &= state.kind == "cycle" or state.log_width is not None
            found[number] = Escape(barrier, float(log_rate[list(exits)].logsumexp(0)), certain, asymptotic)
    return found


def _rate_matrix(validator: Validator, eps: float) -> Tensor:
    number = {state.id: position for position, state in enumerate(validator.land.states)}
    each = _log_rates(validator, eps)[0].exp().nan_to_num(0)
    matrix = each.new_zeros((len(number), len(number)))
    for barrier, rate in zip(validator.land.barriers, each, strict=True):
        if barrier.target and barrier.target != barrier.source and barrier.status != RELAYED:
            matrix[number[barrier.source], number[barrier.target]] += rate
    return matrix


def expected_mixing(validator: Validator, eps: float) -> tuple[float, float]:
    """The time in which the states mix, and the time that one walker takes to visit the rarest of them."""
    matrix = _rate_matrix(validator, eps)
    if len(matrix) == 1:
        return 0.0, 0.0
    visits = float((validator.land.occupancy(eps)[0].cpu() * matrix.sum(1)).min())
    return mixing_time(matrix), 1 / visits if visits > 0 else math.inf


def _measured_escapes(run: Experiment) -> tuple[Tensor, Tensor, Tensor]:
    return run.measure(lambda counts: log_or_nan(rates(run.protocol.pairs(counts), run.level).sum(-1)))


def log_escape_rates(run: Experiment) -> tuple[list[float], list[float]]:
    """For each state, with the errors."""
    value, error, _ = _measured_escapes(run)
    return value.tolist(), error.tolist()


def step_bias_of_rates(run: Experiment) -> Tensor:
    return _measured_escapes(run)[2]


def escape_time(
    validator: Validator, number: int, escape: Escape, log_rate: float, error: float, verdict: str | None
) -> Comparison:
    state, time = validator.land.states[number], math.exp(-log_rate)
    predicted = math.exp(-escape.log_rate) if escape.prefactor_known else math.nan
    return Comparison("escape time", state.label, state.id, predicted, time, time * error, verdict)


def steady_comparisons(run: Experiment) -> list[Comparison]:
    """Occupancies and escape times of mixed A-type walkers. The formulas are asymptotic, so they cannot disagree."""
    validator, eps = run.validator, run.level.eps
    states, expected = validator.land.states, escapes(validator, eps)
    if len(states) == 1:
        return []
    rarity = min((escape.barrier for escape in expected.values()), default=0) / eps
    in_range = rarity >= LEAST_RARITY and validator.interpretation == A_TYPE

    def verdict(gap: float, error: float, known: bool) -> str | None:
        if not (in_range and known):
            return None
        return at_worst_inconclusive(Gap(gap, error, 0.1 + 1 / rarity).verdict(_RATE_RESOLUTION))

    def shares(counts: Tensor) -> Tensor:
        return torch.nn.functional.normalize(run.protocol.pairs(counts).sum(-2), p=1, dim=-1)

    share, error, _ = run.measure(shares)
    predicted, widths = validator.land.occupancy(eps)[0], all(state.log_width is not None for state in states)
    columns = predicted, share, error, (share / predicted.to(share)).log(), error / share
    found = [
        Comparison("occupancy", state.label, state.id, wanted, got, doubt, verdict(gap, relative, widths))
        for state, wanted, got, doubt, gap, relative in zip(states, *(c.tolist() for c in columns), strict=True)
    ]
    logs, errors = log_escape_rates(run)
    return found + [
        escape_time(
            validator, i, way, logs[i], errors[i], verdict(logs[i] - way.log_rate, errors[i], way.prefactor_known)
        )
        for i, way in expected.items()
    ]
