"""Shares out the work among campaigns and cores. Work is counted and not timed, so a seed fixes the result."""

import functools
import math
from collections.abc import Sequence

from torchscape.common import deadline
from torchscape.common.arguments import Progress, quiet
from torchscape.sampling.escapes.campaign import Campaign
from torchscape.sampling.escapes.experiments import Experiment
from torchscape.sampling.threads import on_all_cores

_PART_SECONDS = 1.0  # nominal, as all seconds here
_FEWEST_FIRST, _FEWEST_LATER = 3 / 8, 1 / 4  # rounds in a part
_FIRST_SHARE = 0.7  # of the work, that first rounds may take
_LONE_SHARE = 0.12  # of that, for escape times at noise strengths without shares, if others have them
_PATIENCE = 10  # times the time limit that a first round may be expected to take
_OUT_OF_WORK, _OUT_OF_TIME = "the work allowed ran out", "the time ran out"


def run_campaigns(
    campaigns: Sequence[Campaign],
    error: float,
    seconds: float,
    progress: Progress = quiet,
    *,
    pilot: bool = False,
    thrifty: bool = False,
) -> None:
    """Work towards a relative error, within about these seconds in all.

    A pilot only sets the steps. Thrifty work goes to the noise strengths at which it can give every share, and leaves
    out the rates that no share needs.
    """
    wholes = _admit(campaigns, _FIRST_SHARE * seconds, thrifty)
    everything, waiting = [run for campaign in campaigns for run in campaign.experiments], list(campaigns)
    while waiting and not deadline.expired():
        left = seconds - sum(run.seconds for run in everything)
        jobs = {}
        for campaign in waiting:
            campaign.shorten_steps(error, min(left, deadline.remaining()) / 2)
            jobs[campaign] = {run: _first_rounds(campaign, run) for run in campaign.live if not run.rounds}
        if not any(jobs.values()) and not pilot:
            for campaign in [campaign for campaign in waiting if thrifty and wholes and campaign not in wholes]:
                campaign.stopped = _OUT_OF_WORK
                waiting.remove(campaign)
            jobs = _refinements(waiting, error, left)
            waiting = [campaign for campaign in waiting if jobs[campaign]]
        if not any(jobs.values()):
            return
        levels = ", ".join(f"{campaign.eps:.3g}" for campaign, own in jobs.items() if own)
        progress(f"Measuring at eps = {levels}: {sum(run.crossings for run in everything):,} exits")
        _run({run: rounds for own in jobs.values() for run, rounds in own.items()}, max(left, seconds / 4))
    for campaign in waiting:
        campaign.stopped = _OUT_OF_TIME


def _first_rounds(campaign: Campaign, run: Experiment) -> float:
    return min(campaign.fewest_rounds, max(_FEWEST_FIRST, 2 * _PART_SECONDS / run.round_seconds))


def _admit(campaigns: Sequence[Campaign], seconds: float, thrifty: bool) -> list[Campaign]:
    """Choose the experiments that start: all that a noise strength needs, then lone escape times, then other rates.

    Returns the campaigns that have all they need.
    """
    costs = {run: _first_rounds(campaign, run) * run.round_seconds for campaign in campaigns for run in campaign.live}
    longest = math.inf if deadline.expired() else _PATIENCE * deadline.remaining()

    def admit(groups: list[list[Experiment]], left: float) -> float:
        for group in sorted(groups, key=lambda runs: sum(costs[run] for run in runs)):
            if (cost := sum(costs[run] for run in group)) <= min(left, longest):
                left -= cost
                for run in group:
                    del costs[run]
        return left

    needs = {campaign: [run for run in campaign.live if run.needed] for campaign in campaigns if campaign.whole}
    left = admit(list(needs.values()), seconds)
    wholes = [campaign for campaign, runs in needs.items() if not costs.keys() & runs]
    left = admit(
        [[run] for run in costs if run.sampled], min(left, _LONE_SHARE * seconds) if thrifty and wholes else left
    )
    admit([[run] for run in costs if not thrifty], left)
    for run, cost in costs.items():
        run.failure = f"its steps would take about {cost:.2g} s, which is more than was allowed"
    return wholes


def _refinements(campaigns: list[Campaign], error: float, seconds: float) -> dict[Campaign, dict[Experiment, float]]:
    """What each campaign wants, cut down to an equal share of the work."""
    jobs = {campaign: campaign.wants(error) for campaign in campaigns}
    timed = 0.7 * deadline.remaining()
    share = min(seconds, timed) / max(1, sum(map(bool, jobs.values())))
    for campaign, wanted in jobs.items():
        if cost := sum(run.round_seconds * rounds for run, rounds in wanted.items()):
            cut = min(1, share / cost)
            # A part has a least size, so where work is short only what comes near that size runs.
            rounds = {
                run: max(_FEWEST_LATER, cut * each) for run, each in wanted.items() if cut * each > 0.1 or cut == 1
            }
            jobs[campaign] = rounds if share > _PART_SECONDS / 20 else {}
            campaign.stopped = "" if jobs[campaign] else _OUT_OF_WORK if seconds < timed else _OUT_OF_TIME
    return jobs


def _run(jobs: dict[Experiment, float], seconds: float) -> None:
    parts = []
    for run, rounds in jobs.items():
        count = max(1, int(min(rounds * run.round_seconds / _PART_SECONDS, rounds / _FEWEST_LATER) * bool(run.rounds)))
        parts += [(run, run.parts + number, rounds / count) for number in range(count)]
        run.parts += count
    # The longest first keeps the cores busy to the end. The shortest first leaves most when time runs out.
    parts.sort(key=lambda part: part[2] * part[0].round_seconds, reverse=math.isinf(deadline.remaining()))
    tasks = [functools.partial(run.part, name, rounds, seconds) for run, name, rounds in parts]
    for (run, _, _), done in zip(parts, on_all_cores(parts[0][0].sampler, tasks), strict=True):
        run.absorb(done)
