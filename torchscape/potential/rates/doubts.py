"""How far the small-noise formula for the rate over each barrier may be off, at a given noise.

The formula takes the wells, the saddle and the tube of walkers round the path to be Gaussian. Each term here measures
one way in which they are not. The weights were set against measured rates of random gene networks.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscape.action.results import CONVERGED, Barrier, Path
from torchscape.common.arguments import CPU
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.potential.data import LandscapeData
from torchscape.potential.rates.hessians import at_attractor

MOST_DOUBT = math.log(2)
_SHALLOW, _MEAN, _SCATTER = 0.8, 0.5, 0.1
_MOST_VARIABLES, _NODES, _PAIRS = 200, 32, 16


def margin(rarity: Tensor) -> Tensor:
    """The doubt in the logarithm of a rate of which only the barrier over eps is known."""
    return 12 + rarity / 10


def doubts(land: LandscapeData, eps: Sequence[float]) -> Tensor:
    """(E, B) in the logarithm of each rate. Infinite where there is no telling, as without the model."""
    levels = torch.tensor(eps, dtype=torch.float64, device=CPU)
    found = torch.full((len(levels), len(land.barriers)), math.inf, dtype=torch.float64, device=CPU)
    if land.model is None or land.model.size > _MOST_VARIABLES:
        return found
    field, back = field_for(land.model, land.device), {(b.saddle, b.source): b.action for b in land.barriers}
    for row, barrier in enumerate(land.barriers):
        if barrier.status != CONVERGED or not barrier.path or not barrier.action > 0:
            continue
        # The saddle is not quadratic if the well on either side is shallow.
        depths = barrier.action, back.get((barrier.saddle, barrier.target or ""), math.inf)
        doubt = barrier.error / levels + _SHALLOW * levels * sum(1 / max(depth, 1e-300) for depth in depths)
        doubt += _rivals(barrier, levels)
        hopeful = doubt < 4 * MOST_DOUBT
        if hopeful.any() and (covariance := at_attractor(field, barrier.path.x[0])) is not None:
            root = torch.as_tensor(np.linalg.cholesky(covariance), device=field.device) * field.scale[:, None]
            shape = _out_of_shape(field, barrier.path, root, levels[hopeful].to(field.device))
            found[hopeful, row] = doubt[hopeful] + shape.to(CPU)
    return found.nan_to_num(math.inf, math.inf)


def _rivals(barrier: Barrier, eps: Tensor) -> Tensor:
    """Dearer routes to the same saddle carry walkers too."""
    gaps = eps.new_tensor([route.action - barrier.alternatives[0].action for route in barrier.alternatives])
    return (2 * (-gaps[barrier.routes :] / eps[:, None]).exp().sum(1)).log1p()


def _out_of_shape(field: Field, path: Path, root: Tensor, eps: Tensor) -> Tensor:
    """What the formula leaves out of the action, over eps, when the path is shifted as far as walkers spread.

    That is the Hamiltonian beyond its second order, and the walls. `root` is a factor of the well's covariance.
    """
    x, p, time = _nodes(path, root)
    z = torch.randn((_PAIRS, 1, field.size), generator=torch.Generator(CPU).manual_seed(0), dtype=x.dtype, device=CPU)
    z = torch.cat([z, -z]).to(x.device)
    # A shift along the path only changes when it is taken.
    velocity = field.drift(x) + 2 * (field.dense_diffusion(x) @ p[..., None])[..., 0]
    along = torch.nn.functional.normalize(torch.linalg.solve(root, velocity.T).T)
    unit = (z - along * (z * along).sum(2, keepdim=True)) @ root.T
    first = (unit * field.force(x, p)).sum(2)
    second = torch.einsum("ski,kij,skj->sk", unit, field.curvature(x, p)[1], unit)
    places, weights = (x.new_tensor(part) for part in np.polynomial.legendre.leggauss(3))
    found = []
    for width in eps.sqrt():
        shift = (x + width * unit).abs() - x if field.model.nonnegative else width * unit
        between = x + (places[:, None, None, None] + 1) / 2 * shift
        rise = torch.einsum("g,gski,ski->sk", weights / 2, field.force(between, p.expand_as(between)), shift)
        rest = (rise - width * first - width**2 * second / 2) @ time / width**2
        # A wall cuts off part of the well, or of the saddle.
        inside = torch.special.log_ndtr(path.x[[0, -1]] / (width * root.norm(dim=1))) * field.model.nonnegative
        found.append(_MEAN * rest.mean().abs() + _SCATTER * rest.std() + inside.diff(dim=0).abs().sum())
    return torch.stack(found)


def _nodes(path: Path, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A few points, momenta and times that integrate whatever is proportional to the momentum."""
    push = (path.momentum @ root).norm(dim=1).nan_to_num(0, 0)
    total = (push * path.weight).cumsum(0)
    rows = torch.searchsorted(total, total[-1] * (torch.arange(_NODES, device=total.device) + 0.5) / _NODES)
    return path.x[rows], path.momentum[rows], total[-1] / _NODES / push[rows]
