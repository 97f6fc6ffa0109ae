"""Models that stand in for another where its action is hard to minimise."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, parameter, variable
from torchscape.model.checks import sample
from torchscape.model.equations import Equations, Jump
from torchscape.model.model import Model

_SINGULAR = 1e-12  # an eigenvalue of D, scaled to a unit diagonal, that rounding cannot tell from zero
_cached = functools.lru_cache(maxsize=16)  # kernels are compiled once for each object of `Equations`


def _with(model: Model, equations: Equations, extra: list[float]) -> Model:
    parameters = {str(j): value for j, value in enumerate([*model.parameters.values(), *extra])}
    same = model.fields("variables", "nonnegative", "periodic", "initial", "estimated_box")
    return Model(equations, model.bounds).replaced(parameters=parameters, **same)


def in_torch(model: Model, drift: Callable[[Tensor], Tensor], diffusion: Callable[[Tensor], Tensor]) -> Model:
    """A model of these functions on the same box. Constant noise stays constant."""
    noise = diffusion(model.bounds.mean(1)).detach() if model.constant_noise else diffusion
    return Model(
        drift, model.bounds, noise, variables=model.variables, nonnegative=model.nonnegative, periodic=model.periodic
    )


@_cached
def _with_jumps(equations: Equations, jumps: bool) -> Equations:
    return replace(equations, jumps=equations.approximated if jumps else None, approximated=None)


def with_jumps(model: Model, jumps: bool) -> Model:
    """A reaction network with its master equation in place of Langevin's approximation, or the other way round."""
    assert model.equations
    return model.replaced(equations=_with_jumps(model.equations, jumps))


@torch.no_grad()
def leak_of(model: Model) -> Tensor | None:
    """Where D is singular all over the box: a diagonal (N,) of about its size, which would reach every variable."""
    if model.noise != "declared":
        return None
    x = sample(model)[: 1 if model.constant_noise else 8]
    diagonal = model.diffusion_diagonal(x)
    singular = (diagonal <= 0).any(1)
    if not model.diagonal_noise:
        spread = diagonal.sqrt().clamp_min(1e-150)
        singular |= torch.linalg.eigvalsh(model.diffusion(x) / spread[:, None] / spread[..., None])[:, 0] < _SINGULAR
    relative = diagonal / model.scale**2
    return relative[relative > 0].median() * model.scale**2 if singular.all() else None


@_cached
def _leaky(equations: Equations, first: int) -> Equations:
    more = {(i, i): equations.diffusion.get((i, i), ZERO) + parameter(first + i) for i in range(len(equations.drift))}
    return Equations(equations.drift, equations.diffusion | more, species=equations.species)


def with_leak(model: Model, leak: Tensor) -> Model:
    """With a diagonal (N,) added to D, which gives every path a finite action."""
    if model.equations:
        return _with(model, _leaky(model.equations, len(model.parameters)), leak.tolist())
    if model.diagonal_noise:
        return in_torch(model, model.drift, lambda x: model.diffusion_diagonal(x) + leak.to(x))
    return in_torch(model, model.drift, lambda x: model.diffusion(x) + leak.to(x).diag())


@_cached
def _walled(equations: Equations, first: int) -> Equations:
    (width, *scale), felt = map(parameter, range(first, first + 1 + len(equations.drift))), {}
    for i, size in enumerate(scale):
        felt[variable(i)] = variable(i) / (1 + apply("max", -variable(i), 0) / (width * size))
    soft = equations.substituted(felt)
    drift = list(soft.drift)
    for k, species in enumerate(
        (equations.species or {}).values() or map(variable, range(len(drift))), first + 1 + len(scale)
    ):
        depth = apply("max", -species, 0)
        for i, slope in gradient(species).items():
            drift[i] = drift[i] + parameter(k) / width * (depth * depth) * slope * scale[i] ** 2
    return Equations(tuple(drift), soft.diffusion, species=equations.species, jumps=soft.jumps)


def with_walls(model: Model, width: float, stiffness: Tensor) -> Model:
    """With a drift that pushes back on each species below zero, by `stiffness` / `width` times the squared depth.

    However deep a variable goes, the equations feel at most `width` of its range, so no pole comes within reach.
    """
    if model.equations:
        walled = _walled(model.equations, len(model.parameters))
        return _with(model, walled, [width, *model.scale.tolist(), *stiffness.tolist()])
    push, noise = (
        stiffness.to(CPU) / width * model.scale**2,
        model.diffusion_diagonal if model.diagonal_noise else model.diffusion,
    )

    def felt(x: Tensor) -> Tensor:
        return x / (1 - x.clamp_max(0) / (width * model.scale.to(x)))

    return in_torch(
        model, lambda x: model.drift(felt(x)) + push.to(x) * x.clamp_max(0).square(), lambda x: noise(felt(x))
    )


@_cached
def _on_face(equations: Equations, gone: frozenset[int]) -> Equations:
    rest = equations.substituted({variable(i): ZERO for i in gone})
    noise: dict[tuple[int, int], Expr] = {
        place: entry for place, entry in rest.diffusion.items() if not gone & set(place)
    }
    jumps = rest.jumps and (
        *(replace(j, change=left) for j in rest.jumps if (left := {i: j.change[i] for i in j.change.keys() - gone})),
        *(Jump({i: step}, ONE) for i in gone for step in (ONE, -ONE)),
    )
    drift = tuple(-variable(i) if i in gone else rate for i, rate in enumerate(rest.drift))
    return Equations(drift, noise | {(i, i): ONE for i in gone}, species=rest.species, jumps=jumps)


def on_face(model: Model, gone: frozenset[int]) -> Model:
    """Without some variables: nothing feels them, and a path gains nothing by moving them from zero."""
    if model.equations:
        return _with(model, _on_face(model.equations, gone), [])
    kept = torch.tensor([i not in gone for i in range(model.size)], dtype=torch.float64, device=CPU)

    def noise(x: Tensor) -> Tensor:
        mask = kept.to(x)
        return model.diffusion(x * mask) * mask * mask[:, None] + (1 - mask).diag()

    return in_torch(model, lambda x: torch.lerp(-x, model.drift(x * kept.to(x)), kept.to(x)), noise)


@_cached
def _in_roots(equations: Equations, rooted: frozenset[int]) -> Equations:
    rest = equations.substituted({variable(i): variable(i) * variable(i) for i in rooted})
    rise = [0.5 / variable(i) if i in rooted else ONE for i in range(len(rest.drift))]
    return Equations(
        tuple(rate * rise[i] for i, rate in enumerate(rest.drift)),
        {(i, j): entry * rise[i] * rise[j] for (i, j), entry in rest.diffusion.items()},
        jumps=rest.jumps and tuple(Jump({i: v * rise[i] for i, v in j.change.items()}, j.rate) for j in rest.jumps),
    )


def in_roots(model: Model, rooted: Tensor) -> Model:
    """The same action in the square roots of some variables (N,). Noise that vanishes as x does is constant in them."""
    rooted = rooted.to(CPU)
    bounds = torch.where(rooted[:, None], model.bounds.clamp_min(0).sqrt(), model.bounds)
    if model.equations:
        variant = _with(model, _in_roots(model.equations, frozenset(rooted.nonzero()[:, 0].tolist())), [])
    else:

        def rise(u: Tensor) -> Tensor:
            return 0.5 / torch.where(rooted.to(u.device), u, 0.5)

        def place(u: Tensor) -> Tensor:
            return torch.where(rooted.to(u.device), u * u, u)

        def noise(u: Tensor) -> Tensor:
            return model.diffusion(place(u)) * rise(u)[..., None] * rise(u)[..., None, :]

        variant = in_torch(model, lambda u: model.drift(place(u)) * rise(u), noise)
    return variant.replaced(bounds=bounds)
