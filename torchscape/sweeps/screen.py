"""Every gene knocked out and overexpressed in one batch, and the changes ranked by how they favour a fate."""

import fnmatch
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.results import SolverOptions
from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, quiet, takes
from torchscape.common.text import counted, listed
from torchscape.errors import InputError, described
from torchscape.model.accumulators import without_accumulators
from torchscape.model.holds import KNOCKOUT, OVEREXPRESS, Hold, free_genes, hold_name, level_of, with_holds
from torchscape.model.model import Model
from torchscape.model.request import unknown
from torchscape.model.snapshot import traced
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.potential.sets import landscapes
from torchscape.sampling.integrator import ITO
from torchscape.sampling.options import as_count, points_of, state_named
from torchscape.sampling.simulate import simulate
from torchscape.sweeps.measured import measure_sets
from torchscape.sweeps.screen_result import NEW, Change, Screen

_WALKERS, _MOST = 2000, 1000
_ERROR = 0.25  # of the rarest state's share. That of a favoured state is then far smaller.


@takes(SolverOptions)
def screen(
    model: Model,
    to: str | None = None,
    genes: Sequence[str] | None = None,
    *,
    pairs: int = 5,
    confirm: int = 3,
    eps: ArrayLike | None = None,
    device: Device = None,
    seed: int | None = None,
    search_starts: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
    **options: Unpack[SolverOptions],
) -> Screen:
    """Knock out and overexpress each gene, and say which fates each change keeps, loses and favours.

    Args:
        model: A model with equations. Its variables are the genes.
        to: The label or the id of a state. The changes are then ranked by how far it lies below every other fate.
        genes: Those to try, by name or by patterns such as `Gata*`. By default, all.
        pairs: With `to`, all pairs among so many of the best changes are tried too.
        confirm: With `to`, Ito walkers measure its share under so many of the best changes, and under none.
        eps, device, seed, search_starts, time_limit, progress: As for `landscape`.

    >>> best = ts.screen(ts.load("toggle"), "v high", confirm=0).changes[0]
    >>> best.fates
    ('v high',)
    """
    if not isinstance(model, Model) or not (model := traced(without_accumulators(model))).equations:
        raise InputError("A screen needs equations: a model file, or Python code that is small enough to be traced.")
    pairs, confirm = (0 if n == 0 else as_count(n, name, _MOST) for name, n in (("pairs", pairs), ("confirm", confirm)))
    holds = [(kind, gene) for gene in _chosen(model, genes) for kind in (KNOCKOUT, OVEREXPRESS)]
    changeable = with_holds(model, {hold: level_of(model, *hold) for hold in holds})
    changeable = changeable.replaced(states={}, defaults={k: v for k, v in model.defaults.items() if k != "markers"})
    given: dict[str, Any] = {"device": device, "seed": seed, "search_starts": search_starts, **options}
    with deadline.within(time_limit):
        control = landscape(model, eps=eps, progress=progress, **given)
        if not control.states:
            raise InputError(f"{model.name} has no state, so there is no fate to screen for. See `torchscape run`.")
        fates = _Fates(control, None if to is None else control.states.index(state_named(control, to)))
        solved: dict[str, Landscape] = {}

        def solve(changes: list[tuple[Hold, ...]]) -> list[Change]:
            table = {hold_name(*hold): [float(hold in own) for own in changes] for hold in holds}
            lands = landscapes(changeable, table, eps=control.eps, progress=progress, **given) if changes else []
            found = [fates.under(own, land) for own, land in zip(changes, lands, strict=True)]
            solved.update(zip((each.name for each in found), lands, strict=True))
            return found

        with deadline.within(deadline.remaining() * (1 if to is None else 0.6)):
            changes = sorted(solve([(hold,) for hold in holds]), key=fates.rank)
        rows = [fates.under((), control), *changes]
        if to is not None:
            # A change that does nothing alone may help another, and rounding must not decide whether it is tried.
            bar = rows[0].lead - 2 * sum(barrier.error for barrier in control.barriers if barrier.error >= 0)
            best = [each.holds[0] for each in changes[:pairs] if each.lead > bar]
            with deadline.within(deadline.remaining() / 2):
                changes += solve([(a, b) for a, b in itertools.combinations(best, 2) if a[1] != b[1]])
            rows[1:] = sorted(changes, key=fates.rank)
        if to is not None and confirm:
            progress("Measuring the shares with walkers")
            first = [each for each in rows[: 1 + confirm] if each.lead > -math.inf]
            measured = fates.measured(first, [solved.get(each.name, control) for each in first])
            rows = [next((each for each in measured if each.name == row.name), row) for row in rows]
    return _assembled(control, fates, rows, len(free_genes(model)) < model.size and genes is None)


def _chosen(model: Model, patterns: Sequence[str] | None) -> list[str]:
    held = [
        gene
        for gene in model.variables
        for kind in (KNOCKOUT, OVEREXPRESS)
        if hold_name(kind, gene) in model.parameters
    ]
    free, chosen = [gene for gene in free_genes(model) if gene not in held], list[str]()
    for pattern in [patterns] if isinstance(patterns, str) else patterns or free:
        names = [pattern] * (pattern in model.species) or [g for g in free if fnmatch.fnmatchcase(g, str(pattern))]
        if not names:
            raise unknown("gene", str(pattern), free)
        chosen += names
    if not chosen:
        raise InputError(f"No variable of {model.name} can be held: each is an angle, or part of a conserved total.")
    return list(dict.fromkeys(chosen))


@dataclass(frozen=True)
class _Fates:
    """The states of the unchanged model. A state under a change is of the fate that its free genes resemble."""

    control: Landscape
    target: int | None

    def nearest(self, x: Tensor, holds: Sequence[Hold]) -> tuple[np.ndarray, np.ndarray]:
        """For points (M, N): the nearest fate, and the distance to it over that from it to the next fate."""
        model = self.control.model
        assert model
        centres = torch.stack([state.x.cpu() for state in self.control.states if state.x is not None])
        # A held gene only breaks ties.
        weights = centres.new_tensor([1e-3 if any(g == gene for _, g in holds) else 1 for gene in model.variables])
        apart = ((model.wrap(x.cpu()[:, None], centres) - centres) * weights / model.scale).norm(dim=2)
        between = ((model.wrap(centres[:, None], centres) - centres) / model.scale).norm(dim=2)
        reach = between.fill_diagonal_(torch.inf).amin(1).nan_to_num(posinf=1)
        distance, fate = apart.min(1)
        return fate.numpy(), (distance / reach[fate]).numpy()

    def of_states(self, land: Landscape, holds: Sequence[Hold]) -> tuple[np.ndarray, np.ndarray]:
        """As `nearest`, but -1 for a state that is further from its fate than another fate is."""
        fate, distance = self.nearest(torch.stack([state.x for state in land.states if state.x is not None]), holds)
        return np.where(distance < 0.999, fate, -1), distance

    def under(self, holds: Sequence[Hold], land: Landscape) -> Change:
        genes = (tuple(gene for own, gene in holds if own == kind) for kind in (KNOCKOUT, OVEREXPRESS))
        change = replace(Change(next(genes), next(genes)), problems=tuple(land.problems))
        if not land.states:
            return change
        (fate, distance), labels = self.of_states(land, holds), [*(state.label for state in self.control.states), NEW]
        potentials = np.array([state.potential for state in land.states], float)
        order = np.argsort(potentials, kind="stable")
        change = replace(
            change, fates=tuple(labels[k] for k in fate[order]), potentials=tuple(potentials[order].tolist())
        )
        if self.target is None:
            return change
        if not (own := fate == self.target).any():
            return replace(change, lead=-math.inf)
        lead = math.inf if own.all() else potentials[~own].min() - potentials[own].min()
        ids = {state.id for state, inside in zip(land.states, own, strict=True) if inside}
        exits = [barrier.action for barrier in land.barriers if barrier.source in ids and barrier.target not in ids]
        return replace(
            change, lead=float(lead), barrier=min(exits, default=math.nan), distance=float(distance[own].min())
        )

    def rank(self, change: Change) -> tuple[float, ...]:
        """Of equal leads, the simpler change and then the less altered state. With no target, the most upsetting."""
        if self.target is None:
            return (not change.fates, -len({state.label for state in self.control.states} ^ {*change.fates}))
        lead = float(f"{change.lead:.3g}")
        return math.isnan(lead), 0 if math.isnan(lead) else -lead, len(change.holds), np.nan_to_num(change.distance)

    def measured(self, changes: list[Change], lands: list[Landscape]) -> list[Change]:
        result = []
        for change, land, found in zip(changes, lands, measure_sets(lands, self.control.eps, ITO, _ERROR), strict=True):
            own = self.of_states(land, change.holds)[0] == self.target
            share, error = (np.array([s[name] for s in found.states], float) for name in ("share", "share_error"))
            share, error, problems = (
                share[own].sum(0),
                np.minimum(error[own].sum(0), error[~own].sum(0)),
                found.problems,
            )
            if own.all():
                try:
                    share, error = self._arrivals(land, change.holds)
                except InputError as failure:
                    share, problems = share * math.nan, (f"Not measured: {described(failure)}",)
            shares = {"share": tuple(share.tolist()), "share_error": tuple(error.tolist())}
            result.append(replace(change, **shares, problems=(*change.problems, *problems)))  # type: ignore[arg-type]
        return result

    def _arrivals(self, land: Landscape, holds: Sequence[Hold]) -> tuple[np.ndarray, np.ndarray]:
        """Where no other fate has a state, walkers from all fates must end nearest to the target."""
        starts = torch.stack([points_of(self.control, state)[0] for state in self.control.states])
        final = simulate(land, start=starts, walkers=_WALKERS, interpretation=ITO, basins=False).final
        share = np.array(
            [((self.nearest(x, holds)[0] == self.target) & x.isfinite().all(1).cpu().numpy()).mean() for x in final]
        )
        return share, np.sqrt(np.maximum(share * (1 - share), 1 / _WALKERS) / _WALKERS)


def _assembled(control: Landscape, fates: _Fates, rows: list[Change], some_tied: bool) -> Screen:
    labels = tuple(state.label for state in control.states)
    target = None if fates.target is None else labels[fates.target]
    result = Screen(control.name, labels, target, control.eps, rows[0], rows[1:], [], [])
    result.problems += [f"Without a change: {problem}" for problem in rows[0].problems]
    if doubtful := [change.name for change in result.changes if change.problems]:
        result.problems.append(f"In doubt, for the reasons in the table: {listed(doubtful)}.")
    result.notes += ["Angles and conserved species cannot be held, and were left out."] * some_tied
    for change in (change for change in result.changes if change.share and rows[0].share):
        gain = np.subtract(change.share, rows[0].share) - 2 * np.hypot(change.share_error, rows[0].share_error)
        if levels := [f"{eps:g}" for eps, ahead in zip(control.eps, gain, strict=True) if not ahead > 0]:
            result.notes.append(
                f"At eps = {listed(levels)}, walkers do not confirm that {change.name} adds to {target}."
            )
    if target and not any(map(result.favours, result.changes)):
        result.notes.append(f"None of the {counted(len(result.changes), 'change')} favours {target}.")
    return result
