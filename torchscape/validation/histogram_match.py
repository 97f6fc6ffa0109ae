"""-eps ln(density) against phi, bin by bin, in one or two variables."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.action.results import Barrier
from torchscape.potential.interpolation import within_cells
from torchscape.sampling.plan import Binning
from torchscape.sampling.summary import sampled_potential
from torchscape.validation.experiment import SETTLING, Experiment, Validator, log_or_nan
from torchscape.validation.judge import BARRIER_ALLOWANCE, RESOLUTION, Gap
from torchscape.validation.verdicts import Comparison, Density, Verdict

_TOLERANCE, _TOLERANCE_OFF_CYCLES = 1e-3, 0.02  # such paths spend most of their mesh on following the cycle
_BINS, _FEWER_BINS = (96, 40), 30  # each corner of a bin costs a path, so a low effort takes fewer
_FEWEST_SAMPLES = 20
# In units of eps: the part of phi that is judged, the rms by which the walkers may miss it, and the most noise.
_JUDGED, _ALLOWANCE, _RESOLUTION = 4, 0.05, 0.3
_WANTED_NOISE = 0.03
_WINDOW = 0.15  # of the way from a state to its saddle
_WANTED_ERROR = 0.012  # of a barrier


class Match(NamedTuple):
    comparisons: list[Comparison]  # of the whole density, then of the barriers
    density: Density
    shortfall: float  # how many times smaller the errors should be
    biased: bool = False  # whether it is the step that makes them too large


def grid_for(validator: Validator, eps: float, dt: float) -> Binning:
    """Over the saddles and where a pilot's walkers went. Of many variables, the two that part the states most."""
    sampler, model = validator.sampler, validator.sampler.integrator.model
    final = sampler.pilot(eps, dt, sampler.affordable(eps, SETTLING / sampler.slowest, dt, 0.2))[1].final[0].cpu()
    paths = [barrier.path.x.cpu() for barrier in validator.crossable if barrier.path]
    seen = model.wrap(torch.cat([final[final.isfinite().all(1)], sampler.start, *paths]))
    axes = sorted((seen.std(0) / model.scale).topk(min(2, model.size)).indices.tolist())
    low, high = seen.amin(0), seen.amax(0)
    margin = 0.08 * (high - low) + 1e-9 * model.scale
    low, high = (low - margin).clamp_min(0 if sampler.integrator.nonnegative else -torch.inf), high + margin
    low, high = torch.where(model.period > 0, model.bounds.T, torch.stack([low, high]))
    bins = _BINS[0] if len(axes) == 1 else _BINS[1] if validator.effort > 0.25 else _FEWER_BINS
    return Binning(tuple(axes), tuple(low[axes].tolist()), tuple(high[axes].tolist()), bins)


def sampled_density(run: Experiment, potential: Tensor | None) -> Density:
    grid = run.protocol.grids[0]
    value, error = sampled_potential(run.protocol, run.counts, 0, run.level.eps)
    value = torch.where(run.protocol.bins(run.counts.sum(0), 0) >= _FEWEST_SAMPLES, value, torch.nan)
    if potential is None or not (value - potential).isfinite().any():
        value = value - value.nan_to_num(torch.inf).min()
    else:
        weight = (-(potential - potential.nan_to_num(torch.inf).min()) / run.level.eps).exp() * value.isfinite()
        value = value - (weight * (value - potential)).nansum() / weight.nansum()
    names = tuple(run.protocol.variables[axis] for axis in grid.axes)
    return Density(names, grid.edges(value.device), value, error, potential)


class HistogramMatch:
    def __init__(self, run: Experiment) -> None:
        self._run, self._eps = run, run.level.eps
        edges, bins = run.protocol.grids[0].edges(run.counts.device), run.validator.references[self._eps]
        self._width = edges[:, 1] - edges[:, 0]
        self._centres = torch.stack(torch.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2, indexing="ij"), -1)
        self._barriers = run.validator.crossable
        self._phi, self._heights = bins.phi = bins.phi or self._solve(edges)

    def _solve(self, edges: Tensor) -> tuple[Tensor, list[float]]:
        """-eps ln of the mean of exp(-phi / eps) over each visited bin, from phi and its slope at the corners."""
        run, size = self._run, len(edges)
        wanted = run.protocol.bins(run.counts.sum(0), 0) >= _FEWEST_SAMPLES
        wanted = torch.nn.functional.pad(wanted, (0, 1) * size)
        for axis in range(size):
            wanted = wanted | wanted.roll(1, axis)
        run.validator.progress(f"Solving phi at {int(wanted.sum()):,} points for eps = {self._eps:.3g}")
        found, heights = phi_and_heights(run.validator, torch.stack(torch.meshgrid(*edges, indexing="ij"), -1)[wanted])
        corners = found.new_full((*wanted.shape, size + 1), torch.nan)
        corners[wanted] = found
        points, weights = (edges.new_tensor(part) for part in np.polynomial.legendre.leggauss(6))
        inside = within_cells(corners[..., 0], corners[..., 1:] * self._width, (points + 1) / 2)
        for _ in range(size):
            inside = -self._eps * (-inside / self._eps + (weights / 2).log()).logsumexp(-1)
        return inside, heights

    def _window(self, centre: Tensor, chord: Tensor, usable: Tensor) -> Tensor:
        """Gaussian weights round a point, in units of bins: narrow along the chord, and wider across it."""
        centre, model = centre.to(self._width), self._run.validator.sampler.integrator.model
        offsets, chord = (model.wrap(self._centres, centre) - centre) / self._width, chord.to(self._width) / self._width
        along = offsets @ chord / chord.norm()
        reach = max(0.6, _WINDOW * float(chord.norm()))
        squares = (along / reach) ** 2 + (offsets.square().sum(-1) - along**2) / max(
            reach, min(4, float(chord.norm()))
        ) ** 2
        # Bins far above or below the point belong to something else.
        near = usable & (squares < 9)
        nearest = self._phi.flatten()[torch.where(usable, squares, torch.inf).argmin()]
        weight = torch.where(near, (-squares / 2 - (self._phi - nearest).abs() / self._eps).exp(), 0)
        return weight / weight.sum()

    def compare(self) -> Match:
        run, eps, density = self._run, self._eps, sampled_density(self._run, self._phi)
        gap = density.sampled - self._phi
        usable, slack = gap.isfinite(), run.validator.curl.slack * eps
        judged = usable & (self._phi < self._phi.nan_to_num(torch.inf).min() + _JUDGED * eps)
        counts = run.protocol.bins(run.counts.sum(0), 0)
        if counts[usable].sum() < counts.sum() / 2 or judged.sum() < 8:
            return Match([], density, 0)
        shares = run.measure(lambda rows: log_or_nan(run.protocol.bins(rows, 0)[:, judged] / rows.sum(1, keepdim=True)))
        noise, drift = (eps * float(part.square().nanmean().sqrt()) for part in shares[1:])
        rms = float(gap[judged].std(correction=0))
        verdict = Gap(rms, noise / 2, _ALLOWANCE * eps + slack).verdict(_RESOLUTION * eps)
        found = [Comparison("density", "all bins, as the rms gap to phi", None, 0.0, rms, noise, verdict)]
        shortfall, biased = noise / (_WANTED_NOISE * eps), drift > _WANTED_NOISE * eps
        for barrier, height in zip(self._barriers, self._heights, strict=True):
            value, error, bias = self._height(barrier, height, usable)
            allowance = BARRIER_ALLOWANCE * barrier.action + slack / 2
            verdict = Gap(value - barrier.action, error, allowance).verdict(RESOLUTION * barrier.action)
            found.append(barrier_comparison(run.validator, barrier, value, error, verdict))
            if error > 0 and allowance < RESOLUTION * barrier.action:
                shortfall = max(shortfall, error / (_WANTED_ERROR * barrier.action))
                biased |= bias > 1.5 * _WANTED_ERROR * barrier.action
        return Match(found, density, shortfall, biased)

    def _height(self, barrier: Barrier, height: float, usable: Tensor) -> tuple[float, float, float]:
        """The sampled barrier, its error and its bias.

        Windows lower the contrast between saddle and state, by the same share in the walkers as in phi.
        """
        assert barrier.path
        run, (start, end) = self._run, barrier.path.x[[0, -1]]
        weight = (self._window(end, end - start, usable) - self._window(start, end - start, usable))[usable]
        contrast = float(weight @ self._phi[usable])
        if not 0.4 * height < contrast < 2 * height:
            return torch.nan, torch.nan, 0.0

        def sampled(counts: Tensor) -> Tensor:
            logs = log_or_nan(run.protocol.bins(counts, 0)[:, usable][:, weight != 0])
            return -self._eps * logs @ weight[weight != 0] * (height / contrast)

        value, error, bias = run.measure(sampled)
        return float(value), float(error), float(bias)


def barrier_comparison(
    validator: Validator, barrier: Barrier, value: float, error: float, verdict: Verdict
) -> Comparison:
    label = next(state.label for state in validator.land.states if state.id == barrier.source)
    return Comparison(
        "barrier", f"{label} over {barrier.saddle}", barrier.source, barrier.action, value, error, verdict
    )


def has_cycles(validator: Validator) -> bool:
    return any(state.kind == "cycle" for state in validator.land.states)


def phi_and_heights(validator: Validator, x: Tensor) -> tuple[Tensor, list[float]]:
    """phi and its gradient (M, 1 + N), and its rise over each crossing barrier, solved afresh. NaN is unconverged."""
    ends = torch.cat([b.path.x[[0, -1]].to(x) for b in validator.crossable if b.path] or [x[:0]])
    tolerance = _TOLERANCE_OFF_CYCLES if has_cycles(validator) else _TOLERANCE
    field = validator.land.potential_field(torch.cat([ends, x]), tolerance=tolerance, starts=2, max_elements=128)
    found = torch.where(field.converged[:, None], torch.cat([field.value[:, None], field.gradient], 1), torch.nan)
    return found[len(ends) :].to(x), found[: len(ends), 0].view(-1, 2).diff()[:, 0].tolist()
