"""The density of a cloud of walkers at given points, in a few variables, with no bins and no model.

The walkers near a point are weighted by a Gaussian window, and a Gaussian is fitted to them (the local likelihood of
Loader, Ann Stat 24:1602, 1996). That is exact for a Gaussian well, however wide the window.
"""

import torch
from torch import Tensor

from torchscape.common.arguments import CPU

_NEIGHBOURS = 50  # in a window, for each variable
_THINNING, _RESIZINGS, _RESHAPINGS = 16, 14, 8
_CHUNK = 4096


def some_of(x: Tensor, count: int) -> Tensor:
    """Rows at random, since a stride could fall in step with the states that walkers start from."""
    return x[torch.randperm(len(x), generator=torch.Generator(CPU).manual_seed(0), device=CPU)[:count].to(x.device)]


def log_densities(clouds: list[Tensor], at: Tensor) -> Tensor:
    """(clouds, M): ln of the density of each cloud (W, N) at points (M, N), but for a constant. NaN far from all."""
    pooled, size = torch.cat(clouds), at.shape[1]
    pooled = some_of(pooled, len(pooled) // _THINNING)
    centre, spread = pooled.mean(0), pooled.std(0)
    at, pooled = (at - centre) / spread, (pooled - centre) / spread
    # Each window takes the shape of the walkers in it, and the size that holds enough of them.
    precision = 9 * torch.eye(size, dtype=at.dtype, device=at.device).expand(len(at), -1, -1)
    for turn in range(_RESIZINGS):
        mass, _, covariance = _moments(pooled, at, precision)
        shape = torch.linalg.inv_ex(covariance + 0.05 * torch.linalg.inv_ex(precision).inverse).inverse
        shape *= ((precision.logdet() - shape.logdet()) / size).exp()[:, None, None]
        excess = ((mass + 0.5) * _THINNING / (_NEIGHBOURS * size)).clamp(0.1, 10)
        # Reshaping for too long would draw a window out into a needle along a bent valley.
        precision = (precision + shape) / 2 if turn < _RESHAPINGS else precision
        precision = precision * excess[:, None, None] ** (1.5 / size)
    found = []
    for cloud in clouds:
        mass, mean, covariance = _moments((cloud - centre) / spread, at, precision)
        distance = ((at - mean) * torch.linalg.solve_ex(covariance, at - mean).result).sum(1)
        value = (mass / len(cloud)).log() - (covariance.logdet() + distance) / 2
        found.append(torch.where(mass > size, value, torch.nan))
    return torch.stack(found)


def _moments(cloud: Tensor, at: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weight, mean and covariance of the walkers in each window. Both products are over the same monomials."""
    size, pull = at.shape[1], (precision @ at[..., None])[..., 0]
    exponent = torch.cat([-(pull * at).sum(1, keepdim=True) / 2, pull, -precision.flatten(1) / 2], 1)
    sums = torch.zeros_like(exponent)
    for x in cloud.split(_CHUNK):
        monomials = torch.cat([torch.ones_like(x[:, :1]), x, (x[:, None] * x[..., None]).flatten(1)], 1)
        sums += (exponent @ monomials.T).clamp_min_(-60).exp_() @ monomials
    mean, squares = (sums[:, 1:] / sums[:, :1]).split([size, size * size], 1)
    return sums[:, 0], mean, squares.view(-1, size, size) - mean[:, None] * mean[..., None]
