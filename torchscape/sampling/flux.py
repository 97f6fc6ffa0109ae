"""The steady flux of probability, and the entropy that it produces, from a measured sample.

The flux is J = b p - eps div(D p), with b the Ito drift. No density has to be differentiated, because for any
field w that vanishes at the walls, the integral of J . w is the mean over the walkers of b . w + eps D : grad w.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torchscape.common.arguments import CPU, Progress, as_eps, as_tensor, quiet
from torchscape.common.display import Row, ShownAsTable, grid_rows, noted
from torchscape.common.text import listed
from torchscape.errors import InputError, no_equations
from torchscape.potential.projection.solve import Axes, as_axes
from torchscape.potential.result import Landscape
from torchscape.sampling.answers import leading_interpretation
from torchscape.sampling.entropy import BLOCKS, Walkers, entropy_production
from torchscape.sampling.measure import measure
from torchscape.sampling.results import Measurement

_BINS, _BLUR = 5, 0.75  # to a cell of the field; and the width of the kernel, in cells
_SIGNIFICANT, _STEP_BIAS, _FEWEST = 3.0, 0.02, 30  # standard errors; of the terms that cancel; walkers under a kernel
_REACTIONS = "This is the entropy production of the Langevin equation, which is not the heat of the reactions."


@dataclass(frozen=True)
class FluxField(ShownAsTable):
    """The flux of the marginal density over V axes, at I by J places. It is smoothed over about one step."""

    axes: tuple[str, ...]
    places: tuple[np.ndarray, ...]  #: (I,) and (J,)
    value: np.ndarray  #: (I, J, V) probability for each unit of time, and of length across it
    error: np.ndarray  #: (I, J, V) one standard error, with an allowance for the time step
    density: np.ndarray  #: (I, J)
    resolved: np.ndarray  #: (I, J) whether the flux there stands out from its error

    def __repr__(self) -> str:
        return (
            f"FluxField(over {' and '.join(self.axes)}, {self.resolved.sum()} of {self.resolved.size} places resolved)"
        )

    def table(self) -> list[Row]:
        """A row for each place."""
        columns = {"density": self.density, "resolved": self.resolved}
        for k, name in enumerate(self.axes):
            columns |= {f"flux:{name}": self.value[..., k], f"flux_error:{name}": self.error[..., k]}
        return grid_rows([{n: own.tolist()} for n, own in zip(self.axes, self.places, strict=True)], **columns)


@dataclass(frozen=True)
class Flux(ShownAsTable):
    """The steady flux of one process, at each of E noise strengths."""

    eps: tuple[float, ...]
    process: str  #: "Ito", "A-type" or "Stratonovich"
    entropy_production: Tensor  #: (E,) in units of k_B for each unit of the model's time; NaN where a note says why
    entropy_production_error: Tensor  #: (E,) one standard error, absolute
    notes: tuple[str, ...]
    _land: Landscape = field(repr=False)
    _measured: Measurement = field(repr=False)

    def __repr__(self) -> str:
        rates = zip(self.entropy_production.tolist(), self.eps, strict=True)
        said = listed((f"{rate:.3g} at eps = {eps:g}" for rate, eps in rates), 4)
        return noted(f"Flux({self.process}, entropy production {said})", self.notes)

    def table(self) -> list[Row]:
        """A row for each noise strength."""
        rates = {name: getattr(self, name) for name in ("entropy_production", "entropy_production_error")}
        return grid_rows([{"eps": self.eps, "process": [self.process] * len(self.eps)}], **rates)

    def field(
        self,
        axes: Axes | None = None,
        eps: float | None = None,
        ranges: ArrayLike | None = None,
        cells: int = 24,
        log: Sequence[bool] = (False, False),
    ) -> FluxField:
        """The flux on a grid.

        Args:
            axes: One or two variables, or rows of weights, as for `Landscape.projection`. By default the first two.
            eps: One of those that were measured; by default the first.
            ranges: (low, high) on each axis. By default they hold nearly all walkers.
            cells: The number of places along each axis.
            log: Whether they are in equal ratios, on each.
        """
        level = self.eps[0] if eps is None else as_eps(eps)[0]
        if level not in self.eps:
            raise InputError(f"eps = {level:g} was not measured. Choose from: {listed(f'{e:g}' for e in self.eps)}.")
        rows = as_axes(self._land, self._land.variables[:2] if axes is None else axes).cpu()
        names = [
            self._land.variables[int(row.argmax())] if row.sum() == row.max() == 1 else f"axis {k}"
            for k, row in enumerate(rows, 1)
        ]
        limits = None if ranges is None else as_tensor(ranges, CPU, "ranges").reshape(len(rows), 2).numpy()
        walkers = Walkers.of(self._land, self._measured, self._measured.eps.index(level))
        return flux_field(walkers, rows, tuple(names), limits, cells, log[: len(rows)])


def steady_flux(
    land: Landscape, measured: Measurement | None = None, eps: ArrayLike | None = None, *, progress: Progress = quiet
) -> Flux:
    """The entropy production rate and the flux of probability in the steady state, from walkers.

    The rate is the integral of J . (eps D)^-1 J / p. It is zero just where the process is in detailed balance.

    Args:
        measured: What `measure` returned for this landscape. By default the process of `answers` is measured.
        eps: By default all that were measured, or else the landscape's own.

    >>> spiral = ts.Model(lambda x: x @ x.new_tensor([[-1, 2], [-2, -1]]), [(-3, 3)] * 2)
    >>> flux = ts.steady_flux(ts.landscape(spiral), eps=0.1)
    >>> round(float(flux.entropy_production[0])), flux.field().value.shape
    (8, (24, 24, 2))
    """
    if not isinstance(land, Landscape):
        raise InputError(f"steady_flux needs a Landscape, not {type(land).__name__}. Use torchscape.landscape first.")
    if land.model is None:
        raise no_equations("The flux")
    if land.noise == "jumps":
        raise InputError("The flux is that of a Langevin equation, and this model jumps. Use --noise reactions.")
    if measured is None:
        measured = measure(land, eps, interpretation=leading_interpretation(land), progress=progress)  # type: ignore[arg-type]
    if not isinstance(measured, Measurement) or measured.states != tuple(state.id for state in land.states):
        raise InputError(f"Give what `measure` returned for {land.name}, and any noise strengths as eps=.")
    levels = measured.eps if eps is None else as_eps(eps)
    if missing := [f"{level:g}" for level in levels if level not in measured.eps]:
        raise InputError(f"eps = {listed(missing)} was not measured. Leave out the measurement, or measure it.")
    found, notes = [], []
    for level in levels:
        progress(f"Entropy production at eps = {level:g}")
        try:
            found.append(entropy_production(Walkers.of(land, measured, measured.eps.index(level))))
        except InputError as reason:
            found.append((math.nan, math.nan))
            notes.append(str(reason))
    rates, errors = torch.tensor(found, dtype=torch.float64, device=CPU).T
    notes += [_REACTIONS] * (land.noise == "reactions" and bool(rates.isfinite().any()))
    return Flux(levels, measured.process, rates, errors, tuple(dict.fromkeys(notes)), land, measured)


def flux_field(
    walkers: Walkers, rows: Tensor, names: tuple[str, ...], limits: np.ndarray | None, cells: int, log: Sequence[bool]
) -> FluxField:
    """With w a Gaussian kernel round each place, in the coordinates in which the places are evenly spaced."""
    logs, period = np.array(log), (rows.abs() @ walkers.model.period).numpy()
    u, drift = ((each @ rows.T).numpy() for each in (walkers.model.wrap(walkers.x), walkers.tapered_drift))
    spread = (
        walkers.taper[:, None, None] * torch.stack([walkers.times_noise(row) @ rows.T for row in rows], 1)
    ).numpy()
    weight, blocks = walkers.weight.numpy() * ((u > 0) | ~logs).all(1), walkers.block.numpy()
    u = np.where(logs & (u <= 0), 1, u)
    if limits is None:
        limits = np.array([_bulk(own, weight) for own in u.T])
        limits = np.where(period[:, None] > 0, (rows @ walkers.model.bounds).numpy(), limits)
    if not (limits[:, 0] < limits[:, 1]).all() or (limits[logs] <= 0).any():
        raise InputError("Each range needs low below high, and above zero on a logarithmic axis.")
    slope = np.where(logs, 1 / np.where(logs, u, 1), 1)  # Ito's lemma, for ln u
    drift = slope * drift - logs * slope**2 * spread.diagonal(axis1=1, axis2=2)
    spread, u = spread * slope[:, None] * slope[..., None], np.log(u, out=u.copy(), where=logs)
    low, high = np.log(limits, out=limits.copy(), where=logs[:, None]).T
    # An odd number of bins to a cell puts one at its centre. Beyond the ranges there is room for the kernel.
    fine, step = _BINS, (high - low) / cells / _BINS
    pad = np.where((period > 0) & np.isclose(high - low, period), 0, 3 * fine)
    shape, index = tuple(cells * fine + 2 * pad), np.floor((u - low) / step + pad).clip(-1, 2**30).astype(int)
    inside = ((index >= 0) & (index < shape)).all(1)
    flat = np.ravel_multi_index((blocks[inside], *index[inside].T), (BLOCKS, *shape))
    centres = (slice(None), *(slice(p + fine // 2, p + cells * fine, fine) for p in pad))

    def smoothed(values: np.ndarray, along: int | None = None) -> np.ndarray:
        """(BLOCKS, I, J) densities of a weighted sum, or their slope along an axis."""
        sums = np.bincount(flat, (weight * values)[inside], BLOCKS * math.prod(shape)).reshape(BLOCKS, *shape)
        order, modes = [int(k == along) for k in range(len(shape))], ["constant" if p else "wrap" for p in pad]
        blurred = gaussian_filter(sums, _BLUR * fine, order, mode=modes, axes=range(1, 1 + len(shape)))
        return blurred[centres] / step.prod() / (1 if along is None else step[along])

    axes, density = range(len(shape)), smoothed(np.ones(len(u))).sum(0)
    carried = np.stack([smoothed(drift[:, i]) for i in axes], -1)
    parts = carried - np.stack([sum(smoothed(spread[:, i, j], j) for j in axes) for i in axes], -1)
    value = parts.sum(0)
    # Each block's part, less what its share of the walkers there would give.
    shares = smoothed(np.ones(len(u))) / density.clip(1e-300)
    error = np.hypot(np.linalg.norm(parts - shares[..., None] * value, axis=0), _STEP_BIAS * carried.sum(0))
    error /= np.sqrt((1 - np.square(shares).sum(0)).clip(1e-6))[..., None]
    kernel = (2 * np.sqrt(np.pi) * _BLUR * fine * step).prod()
    count = kernel * density**2 / smoothed(weight).sum(0).clip(1e-300)
    resolved = (np.linalg.norm(value / step, axis=-1) > _SIGNIFICANT * np.linalg.norm(error / step, axis=-1)) & (
        count > _FEWEST
    )
    places = [low[k] + step[k] * fine * (np.arange(cells) + 0.5) for k in axes]
    places = [np.exp(own) if logs[k] else own for k, own in enumerate(places)]
    stretch = np.where(logs, np.stack(np.meshgrid(*places, indexing="ij"), -1), 1)
    volume = stretch.prod(-1, keepdims=True)
    value, error = value * stretch / volume, error * stretch / volume
    return FluxField(names, tuple(places), value, error, density / volume[..., 0], resolved)


def _bulk(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    order = values.argsort()
    return np.interp([1e-3, 1 - 1e-3], weight[order].cumsum() / weight.sum(), values[order])
