"""-eps ln(density) against phi, bin by bin, in one or two variables."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.action.results import Barrier
from torchscape.ensemble.experiment import SETTLING, Bench, Experiment, log_or_nan
from torchscape.ensemble.judge import BARRIER_ALLOWANCE, RESOLUTION, Gap
from torchscape.ensemble.plan import Grid
from torchscape.ensemble.predictions import crossing_barriers
from torchscape.ensemble.summary import sampled_potential
from torchscape.ensemble.verdicts import Comparison, Density

_QUICK_PATHS = {"tolerance": 1e-3, "starts": 2, "max_elements": 128}
_BINS = (96, 40)
_FEWEST_SAMPLES = 20
# In units of eps: the part of phi that is judged, the rms by which the walkers may miss it, and the most noise.
_JUDGED, _ALLOWANCE, _RESOLUTION = 4, 0.05, 0.3
_ALLOWANCE_PER_RESIDUAL = 3
_WINDOW = 0.15  # of the way from a state to its saddle
_WANTED_ERROR = 0.012  # of a barrier


class Match(NamedTuple):
    comparisons: list[Comparison]  # of the whole density, then of the barriers
    density: Density
    shortfall: float  # how many times smaller the errors should be
    biased: bool = False  # whether it is the step that makes them too large
    doubt: str = ""  # why a mismatch need not be the landscape's fault


def grid_for(bench: Bench, eps: float, dt: float) -> Grid:
    """Over the saddles and where a pilot's walkers went. Of many variables, the two that part the states most."""
    setting, model = bench.setting, bench.setting.motion.model
    final = setting.pilot(eps, dt, setting.affordable(SETTLING / setting.slowest, dt, 0.2))[1].final[0].cpu()
    paths = [barrier.path.x.cpu() for barrier in crossing_barriers(bench) if barrier.path]
    seen = torch.cat([final[final.isfinite().all(1)], setting.start, *paths])
    axes = sorted((seen.std(0) / model.scale).topk(min(2, model.size)).indices.tolist())
    low, high = seen.amin(0), seen.amax(0)
    margin = 0.08 * (high - low) + 1e-9 * model.scale
    low, high = (low - margin).clamp_min(0 if setting.motion.nonnegative else -torch.inf), high + margin
    return Grid(tuple(axes), tuple(low[axes].tolist()), tuple(high[axes].tolist()), _BINS[len(axes) - 1])


def sampled_density(run: Experiment, potential: Tensor | None) -> Density:
    grid = run.design.grids[0]
    value, error = sampled_potential(run.design, run.counts, 0, run.level.eps)
    value = torch.where(run.design.bins(run.counts.sum(0), 0) >= _FEWEST_SAMPLES, value, torch.nan)
    if potential is None or not (value - potential).isfinite().any():
        value = value - value.nan_to_num(torch.inf).min()
    else:
        weight = (-(potential - potential.nan_to_num(torch.inf).min()) / run.level.eps).exp() * value.isfinite()
        value = value - (weight * (value - potential)).nansum() / weight.nansum()
    names = tuple(run.design.variables[axis] for axis in grid.axes)
    return Density(names, grid.edges(value.device), value, error, potential)


def wall_doubt(run: Experiment) -> str:
    """Reflection at zero keeps exp(-phi / eps) only where no flux circles along the wall."""
    final = run.tally.final[0]
    if run.bench.setting.motion.nonnegative and final.shape[1] > 1:
        final = final[final.isfinite().all(1)]
        if ((final < 0.1 * final.std(0)).double().mean(0) > 0.01).any():
            return "But many walkers are reflected at zero concentration, which phi does not describe."
    return ""


class HistogramMatch:
    def __init__(self, run: Experiment) -> None:
        self._run, self._eps = run, run.level.eps
        edges, bins = run.design.grids[0].edges(run.counts.device), run.bench.bins[self._eps]
        self._width = edges[:, 1] - edges[:, 0]
        self._centres = torch.stack(torch.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2, indexing="ij"), -1)
        self._barriers = crossing_barriers(run.bench)
        self._phi, self._heights = bins.phi = bins.phi or self._solve()

    def _solve(self) -> tuple[Tensor, list[float]]:
        visited = self._run.design.bins(self._run.counts.sum(0), 0) >= _FEWEST_SAMPLES
        self._run.bench.progress(f"Solving phi at {int(visited.sum()):,} bins for eps = {self._eps:.3g}")
        found, heights = phi_and_heights(self._run.bench, self._centres[visited])
        values = found.new_full((*visited.shape, found.shape[1]), torch.nan)
        values[visited] = found
        return self._over_bins(values[..., 0], values[..., 1:]), heights

    def _over_bins(self, phi: Tensor, slope: Tensor) -> Tensor:
        """-eps ln of the mean of exp(-phi / eps) over each bin. NaN where the bin is too wide for that."""
        size = len(self._width)
        curvature = torch.stack(torch.gradient(slope, spacing=self._width.tolist(), dim=tuple(range(size))), -1)
        marks = (torch.arange(6, dtype=phi.dtype, device=phi.device) - 2.5) / 6
        offsets = torch.cartesian_prod(*[marks] * size).view(-1, size) * self._width
        rise = slope @ offsets.T + torch.einsum("...ij,ki,kj->...k", curvature.nan_to_num(0), offsets, offsets) / 2
        shift = (-rise / self._eps).exp().mean(-1).log()
        return torch.where(shift.abs() < 0.5, phi - self._eps * shift, torch.nan)

    def _window(self, centre: Tensor, chord: Tensor, usable: Tensor) -> Tensor:
        """Gaussian weights round a point, in units of bins: narrow along the chord, and wider across it."""
        offsets, chord = (self._centres - centre.to(self._width)) / self._width, chord.to(self._width) / self._width
        along = offsets @ chord / chord.norm()
        reach = max(0.6, _WINDOW * float(chord.norm()))
        squares = (along / reach) ** 2 + (offsets.square().sum(-1) - along**2) / max(reach, 1.5) ** 2
        # Bins far up the sides of a narrow pass hold few samples, and would add only noise.
        near = usable & (squares < 9)
        nearest = self._phi.flatten()[torch.where(usable, squares, torch.inf).argmin()]
        weight = torch.where(near, (-squares / 2 - ((self._phi - nearest) / self._eps).clamp_min(0)).exp(), 0)
        return weight / weight.sum()

    def compare(self) -> Match:
        run, eps, density = self._run, self._eps, sampled_density(self._run, self._phi)
        gap = density.sampled - self._phi
        usable, slack = gap.isfinite(), _ALLOWANCE_PER_RESIDUAL * run.bench.curl.residual * eps
        judged = usable & (self._phi < self._phi.nan_to_num(torch.inf).min() + _JUDGED * eps)
        counts = run.design.bins(run.counts.sum(0), 0)
        if counts[usable].sum() < counts.sum() / 2 or judged.sum() < 8:
            return Match([], density, 0)
        rms, noise = float(gap[judged].std(correction=0)), float(density.error[judged].square().mean().sqrt())
        verdict = Gap(rms, noise / 2, _ALLOWANCE * eps + slack).verdict(_RESOLUTION * eps)
        found = [Comparison("density", "all bins, as the rms gap to phi", None, 0.0, rms, noise, verdict)]
        shortfall, biased = noise / (0.03 * eps), False
        for barrier, height in zip(self._barriers, self._heights, strict=True):
            value, error, bias = self._height(barrier, height, usable)
            allowance = BARRIER_ALLOWANCE * barrier.action + slack / 2
            verdict = Gap(value - barrier.action, error, allowance).verdict(RESOLUTION * barrier.action)
            found.append(barrier_comparison(run.bench, barrier, value, error, verdict))
            if error > 0 and allowance < RESOLUTION * barrier.action:
                shortfall = max(shortfall, error / (_WANTED_ERROR * barrier.action))
                biased |= bias > 1.5 * _WANTED_ERROR * barrier.action
        return Match(found, density, shortfall, biased, wall_doubt(run))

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
            logs = log_or_nan(run.design.bins(counts, 0)[:, usable][:, weight != 0])
            return -self._eps * logs @ weight[weight != 0] * (height / contrast)

        value, error, bias = run.measure(sampled)
        return float(value), float(error), float(bias)


def barrier_comparison(bench: Bench, barrier: Barrier, value: float, error: float, verdict: str) -> Comparison:
    label = next(state.label for state in bench.land.states if state.id == barrier.source)
    return Comparison(
        "barrier", f"{label} over {barrier.saddle}", barrier.source, barrier.action, value, error, verdict
    )


def phi_and_heights(bench: Bench, x: Tensor) -> tuple[Tensor, list[float]]:
    """phi and its gradient (M, 1 + N), and its rise over each crossing barrier, solved afresh. NaN is unconverged."""
    ends = torch.cat([b.path.x[[0, -1]].to(x) for b in crossing_barriers(bench) if b.path] or [x[:0]])
    field = bench.land.potential_field(torch.cat([ends, x]), **_QUICK_PATHS)
    found = torch.where(field.converged[:, None], torch.cat([field.value[:, None], field.gradient], 1), torch.nan)
    return found[len(ends) :].to(x), found[: len(ends), 0].view(-1, 2).diff()[:, 0].tolist()
