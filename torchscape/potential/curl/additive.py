"""Q in many variables, as a constant plus a few functions of one variable each.

With M = D + Q, the field -M^-1 f satisfies the Hamilton-Jacobi equation whatever Q is. So it is grad phi as soon as it
is a gradient at all, which can be asked at any point, without a path. The terms Q_ij(x_k) that do most to make its
Jacobian symmetric are chosen greedily, so a sparse network gets a sparse Q, and walkers stay fast.
"""

import math

import torch
from torch import Tensor

from torchscape.action.trees import lowest_exits
from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress
from torchscape.dynamics.exact_curl import hessians
from torchscape.kernels.field import Field
from torchscape.potential.curl.anchors import along_barriers, spaced
from torchscape.potential.curl.ridges import RidgeCurl
from torchscape.potential.rates.hessians import at_attractor
from torchscape.potential.result import Landscape

MOST_VARIABLES = 100
_RIDGES = 8  # along each variable
_ROUNDS, _ITERATIONS = 8, 25
_SETTLED, _SLOW = 3e-3, 0.7  # the fit ends at these shares of the first misfit, and of the one a round before
_NEGLIGIBLE = 0.03  # of the largest term
_POINTS, _HELD_OUT = 384, 64
_TRIAL_POINTS, _TRIAL_NOISE, _HOPELESS = 80, 0.1, 0.2
_MARGIN = 1.5  # the points spread as walkers would at this many times the noise


def fit_additive(land: Landscape, field: Field, eps: float, progress: Progress) -> tuple[RidgeCurl, float]:
    """Q, and its misfit to what it has not seen: grad phi on each barrier's path, and symmetry at new points."""
    # What fails close to the paths fails farther out too, and a few points show that at a fraction of the cost.
    close = _TRIAL_NOISE * min([eps, *(action for action in lowest_exits(land.barriers).values() if action > 0)])
    trial = _tested(land, field, _scattered(land, field, close, _TRIAL_POINTS + _HELD_OUT), progress)
    if trial[1] > _HOPELESS:
        return trial
    return _tested(land, field, _scattered(land, field, _MARGIN * eps, _POINTS + _HELD_OUT), progress)


def _tested(land: Landscape, field: Field, x: Tensor, progress: Progress) -> tuple[RidgeCurl, float]:
    x = x[field.jacobian(x).flatten(1).isfinite().all(1)]
    curl = _fit(field, x[_HELD_OUT:], progress)
    misfits = [_asymmetry(field, x[:_HELD_OUT], curl)]
    for path in (barrier.path for barrier in land.barriers if barrier.path):
        rows, x = spaced(field, path.x)
        drift, diffusion = field.drift(x), field.dense_diffusion(x)
        left = drift + ((diffusion + curl(x)) @ path.momentum.to(x)[rows, :, None])[..., 0]
        noise = diffusion.diagonal(dim1=1, dim2=2).mean(0).sqrt()
        misfits.append(float((left / noise).norm(dim=1).sum() / (drift / noise).norm(dim=1).sum()))
    return curl, max(1.0 if math.isnan(misfit) else misfit for misfit in misfits)


def _scattered(land: Landscape, field: Field, eps: float, count: int) -> Tensor:
    """Points round the states and the barriers' paths, by about a well's width at this noise."""
    seeds, generator = along_barriers(land, field), torch.Generator(CPU).manual_seed(land.seed)
    widths = [x.new_tensor(c) for x in seeds[: len(land.states)] if (c := at_attractor(field, x)) is not None]
    covariances = torch.stack(widths) if widths else torch.diag(torch.full_like(seeds[0], 0.01 / eps))[None]
    roots = torch.linalg.cholesky_ex(covariances * eps).L * field.scale[:, None]
    picks = torch.randint(2**30, (2, count), generator=generator, device=CPU).to(seeds.device)
    kicks = torch.randn((count, field.size, 1), generator=generator, dtype=seeds.dtype, device=CPU)
    x = seeds[picks[0] % len(seeds)] + (roots[picks[1] % len(roots)] @ kicks.to(seeds.device))[..., 0]
    return x.abs() if field.model.nonnegative else x


class _Condition:
    """K M^T - M K^T at some points, where K = J - (d M) M^-1 f. In float32, with variables in units of their noise.

    `terms` (3, T) holds the i < j and the k of each Q_ij(x_k), and `weights` (T, ridges) its coefficients.
    """

    def __init__(self, field: Field, x: Tensor, noise: Tensor, values: Tensor, slopes: Tensor) -> None:
        jacobian = field.jacobian(x)
        self.values, self.slopes = values.float(), (slopes * noise[:, None, None]).float()  # (N, M, ridges)
        self.drift, self.jacobian = (field.drift(x) / noise).float(), (jacobian * noise / noise[:, None]).float()
        self.diffusion = (field.dense_diffusion(x) / noise / noise[:, None]).float()
        pace = (self.jacobian.norm(dim=1) + self.jacobian.norm(dim=2)) / 2
        pace = pace + 0.3 * pace.mean(0)
        self.unit = pace[:, None] + pace[..., None]
        # The slopes d D_ik / d x_j that are not zero, each with its k and its place (i, j).
        self.noise_slopes = []
        for k, unit in enumerate(() if field.model.constant_noise else torch.diag(0.5 / noise)):
            slope = (field.curvature(x, unit.expand_as(x))[0] - jacobian) * noise / noise[:, None]
            places = slope.flatten(1).any(0).nonzero()[:, 0]
            self.noise_slopes.append((places * 0 + k, places, slope.flatten(1)[:, places].float()))

    def parts(self, constant: Tensor, terms: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """M, M^-1 f and K."""
        (i, j, k), size = terms, len(constant)
        value, slope = ((basis[k] @ weights[..., None])[..., 0].T for basis in (self.values, self.slopes))
        upper = constant.flatten().expand(len(value), -1).index_add(1, i * size + j, value).view(-1, size, size)
        matrix = self.diffusion + upper - upper.mT
        pull = torch.linalg.solve_ex(matrix, self.drift).result
        entries = [(j, i * size + k, slope), (i, j * size + k, -slope), *self.noise_slopes]
        pulled, places, slopes = (torch.cat(column, -1) for column in zip(*entries, strict=True))
        change = self.jacobian.flatten(1).index_add(1, places, slopes * pull[:, pulled], alpha=-1)
        return matrix, pull, change.view_as(matrix)

    def cost(self, matrix: Tensor, change: Tensor) -> Tensor:
        product = change @ matrix.mT
        return ((product - product.mT) / self.unit).square().sum() / len(matrix)

    def gains(self, constant: Tensor, terms: Tensor, weights: Tensor) -> Tensor:
        """(N, N, N): the squared slope of the cost by the coefficients of each possible term Q_ij(x_k), for i < j."""
        matrix, pull, change = self.parts(constant.detach().requires_grad_(), terms, weights)
        by_value, by_change = torch.autograd.grad(self.cost(matrix, change), (matrix, change))
        gains = []
        for k in range(len(constant)):
            pulls = (self.slopes[k][..., None] * pull.detach()[:, None]).flatten(1)
            through_slope = (by_change[..., k].T @ pulls).view(len(constant), _RIDGES, -1).transpose(0, 1)
            total = (self.values[k].T @ by_value.flatten(1)).view_as(through_slope) - through_slope
            gains.append((total - total.mT).square().sum(0).triu(1))
        return torch.stack(gains, -1)


@torch.enable_grad()
def _fit(field: Field, x: Tensor, progress: Progress) -> RidgeCurl:
    """The Q of this form that comes closest to making (D + Q)^-1 f a gradient at the points."""
    size, noise = field.size, field.dense_diffusion(x).diagonal(dim1=1, dim2=2).median(0).values.sqrt()
    low, high = x.aminmax(dim=0)
    width = ((high - low) * 1.5 / _RIDGES)[:, None]
    centres = low[:, None] + (high - low)[:, None] * (torch.arange(_RIDGES, device=x.device) + 0.5) / _RIDGES
    z = (x.T[..., None] - centres[:, None]) / width[..., None]
    values, slopes = z.atan(), 1 / (1 + z * z) / width[..., None]
    # Near-orthonormal functions make gains comparable, and the descent quick.
    mean = values.mean(1, keepdim=True)
    values = values - mean
    steepness = slopes * width[..., None]
    gram = (values.mT @ values + steepness.mT @ steepness) / len(x) + 1e-3 * torch.eye(_RIDGES, device=x.device)
    mixing = torch.linalg.inv(torch.linalg.cholesky(gram)).mT
    condition = _Condition(field, x, noise, values @ mixing, slopes @ mixing)

    constant, weights = condition.drift.new_zeros((size, size)), condition.drift.new_zeros((0, _RIDGES))
    terms = torch.zeros((3, 0), dtype=torch.long, device=x.device)
    first = before = float(condition.cost(condition.diffusion, condition.parts(constant, terms, weights)[2]))
    _descend(condition, constant, terms, weights, 5)
    for turn in range(_ROUNDS):
        progress(f"Fitting Q to the drift: round {turn + 1}")
        gains = condition.gains(constant, terms, weights).index_put(tuple(terms), weights.new_zeros(()))
        best = gains.flatten().topk(min(3 * size, int((gains > 0).sum()))).indices
        terms = torch.cat([terms, torch.stack(torch.unravel_index(best, gains.shape))], 1)
        weights = torch.cat([weights, weights.new_zeros((len(best), _RIDGES))])
        if not len(weights):
            break
        _descend(condition, constant, terms, weights, _ITERATIONS)
        kept = weights.norm(dim=1) >= _NEGLIGIBLE * weights.norm(dim=1).max()
        terms, weights = terms[:, kept], weights[kept]
        cost = _descend(condition, constant, terms, weights, _ITERATIONS // 2)
        if not _SETTLED**2 * first < cost < _SLOW**2 * before or deadline.expired():
            break
        before = cost

    i, j, k = terms
    plain = (mixing[k] @ weights.to(x)[..., None])[..., 0]
    upper = x.new_zeros((size, _RIDGES, size, size))
    upper[k, :, i, j] = plain
    upper = upper.flatten(0, 1)
    upper = torch.cat([(constant - torch.einsum("k,kij->ij", mean.flatten(), upper))[None], upper])
    normals = torch.diag(1 / width[:, 0]).repeat_interleave(_RIDGES, 0)
    return RidgeCurl(normals, -(centres / width).flatten(), (upper - upper.mT) * noise * noise[:, None])


def _asymmetry(field: Field, x: Tensor, curl: RidgeCurl) -> float:
    """The mean share of the antisymmetric part in the Jacobian of (D + Q)^-1 f.

    It is taken in the spectral norm, so that many quiet variables do not hide one that is wrong.
    """
    slope = hessians(field, x, curl(x), lambda pull: curl.slopes_times(x, pull)).nan_to_num(0, 0, 0)
    return float((torch.linalg.matrix_norm(slope - slope.mT, 2) / torch.linalg.matrix_norm(2 * slope, 2)).mean())


def _descend(condition: _Condition, constant: Tensor, terms: Tensor, weights: Tensor, iterations: int) -> float:
    """Improve the constant and the weights in place, and return the cost."""
    unknowns = [constant.detach().requires_grad_(), weights.detach().requires_grad_()]
    optimizer = torch.optim.LBFGS(
        unknowns, max_iter=iterations, tolerance_grad=0, tolerance_change=1e-12, line_search_fn="strong_wolfe"
    )

    def cost() -> Tensor:
        optimizer.zero_grad()
        matrix, _, change = condition.parts(unknowns[0], terms, unknowns[1])
        (value := condition.cost(matrix, change)).backward()
        return value.detach()

    optimizer.step(cost)
    return float(cost())
