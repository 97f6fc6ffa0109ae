"""The density against phi in any number of variables, without a histogram.

If the density is exp(-phi / T), then integrating f . grad phi = -grad phi . D grad phi by parts gives
T = mean(grad phi . D grad phi) / mean(-div f). T must be eps. Least action gives grad phi at some of the walkers.
"""

import math

import torch
from torch import Tensor

from torchscape.dynamics.skeleton import Cycle
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.sampling.integrator import A_TYPE
from torchscape.validation.experiment import Experiment
from torchscape.validation.histogram_match import (
    Match,
    has_cycles,
    phi_and_heights,
    sampled_density,
)
from torchscape.validation.judge import BARRIER_ALLOWANCE, RESOLUTION, Gap
from torchscape.validation.verdicts import DISAGREES, Comparison

_PATH_VALUES, _FEWEST_PATHS = 1536, 32
_PILOT = 4
_MOST_HARMONICS, _PATHS_FOR_A_HARMONIC = 6, 24
_MATRIX_ENTRIES, _MOST_ENTRIES = 2**20, 2**27
_WANTED_ERROR = 0.007


class TemperatureMatch:
    def __init__(self, run: Experiment) -> None:
        self._run, validator = run, run.validator
        self._field = field_for(validator.sampler.integrator.model, run.counts.device)
        cost = self._field.size ** (3 if has_cycles(validator) else 1)
        count = max(_FEWEST_PATHS, int(_PATH_VALUES * validator.effort / cost))
        x = self._walkers()[:count]
        validator.progress(f"Solving phi at {len(x):,} walkers for eps = {run.level.eps:.3g}")
        if has_cycles(validator):
            # Paths off a cycle are dear, and where a few of them fail, so will the rest.
            x = x if phi_and_heights(validator, x[:_PILOT])[0].isfinite().all() else x[:0]
        found = phi_and_heights(validator, x)[0]
        slope, good = found[:, 1:], found.isfinite().all(1)
        self._covered = float(good.double().mean()) >= 0.95
        self._steepness = torch.einsum("mi,mij,mj->m", slope, self._field.dense_diffusion(x), slope)[good]
        self._cycles = validator.land.skeleton.cycles if validator.land.skeleton else ()
        self._harmonics = min(_MOST_HARMONICS, len(x) // (_PATHS_FOR_A_HARMONIC * max(1, len(self._cycles))))
        self._proxies = self._proxies_at(x[good])

    def _proxies_at(self, x: Tensor) -> Tensor:
        near = (_off_cycle(self._field, cycle, x, self._harmonics) for cycle in self._cycles)
        return torch.cat([_proxies(self._field, x), *near], 1)

    def _walkers(self) -> Tensor:
        final = self._run.tally.final[0]
        return final[final.isfinite().all(1)][: max(_FEWEST_PATHS, _MOST_ENTRIES // self._field.size**2)]

    def compare(self) -> Match:
        run, eps, density = self._run, self._run.level.eps, sampled_density(self._run, None)
        if not self._covered:
            return Match([], density, 0)
        # Paths are dear and the proxies are not, so all walkers give the part of the mean that they explain.
        everywhere, unit = self._proxies_at(self._walkers()), self._proxies.abs().mean(0).clamp_min(1e-300)
        weights = torch.linalg.pinv(self._proxies / unit, rtol=1e-8) @ self._steepness / unit
        explained, contraction = everywhere @ weights, everywhere[:, 1]
        value = float(explained.mean() / contraction.mean())
        from_walkers = float((explained - value * contraction).std() / contraction.mean()) / len(everywhere) ** 0.5
        unexplained = (self._steepness - self._proxies @ weights).std(correction=len(weights))
        error = math.hypot(from_walkers, float(unexplained / contraction.mean()) / len(self._steepness) ** 0.5)
        allowance = BARRIER_ALLOWANCE + run.validator.curl.slack / 3
        verdict = Gap(value / eps - 1, error / eps, allowance).verdict(RESOLUTION)
        # Other walkers meet phi only as eps tends to zero.
        exempt = verdict == DISAGREES and run.validator.interpretation != A_TYPE
        found = [Comparison("temperature", "all walkers", None, eps, value, error, None if exempt else verdict)]
        return Match(found, density, from_walkers / (_WANTED_ERROR * eps))


def _proxies(field: Field, x: Tensor) -> Tensor:
    """(M, 3): one, -div f, and f . D^-1 f, which is grad phi . D grad phi where there is no rotation."""
    parts = []
    for chunk in x.split(max(1, _MATRIX_ENTRIES // field.size**2)):
        drift, contraction = field.drift(chunk), -field.jacobian(chunk).diagonal(dim1=1, dim2=2).sum(1)
        noise = field.diffusion(chunk)
        pull = drift / noise if field.model.diagonal_noise else torch.linalg.solve_ex(noise, drift).result
        parts.append(torch.stack([torch.ones_like(contraction), contraction, (drift * pull).sum(1)], 1))
    return torch.cat(parts).nan_to_num(0, 0, 0)


def _off_cycle(field: Field, cycle: Cycle, x: Tensor, harmonics: int) -> Tensor:
    """(M, 1 + 2 harmonics): the squared distance from a cycle, times waves in the phase of the nearest point."""
    orbit, x = cycle.x.to(x) / field.scale, x / field.scale
    chunks = x.split(max(1, _MATRIX_ENTRIES // len(orbit)))
    nearest = torch.cat([torch.cdist(chunk, orbit).argmin(1) for chunk in chunks])
    tangent = torch.nn.functional.normalize(orbit.roll(-1, 0) - orbit.roll(1, 0))[nearest]
    offset = x - orbit[nearest]
    square = offset.square().sum(1) - (offset * tangent).sum(1).square()
    angles = nearest[:, None] * torch.arange(harmonics + 1, device=x.device) * (2 * math.pi / len(orbit))
    return square[:, None] * torch.cat([angles.cos(), angles[:, 1:].sin()], 1)
