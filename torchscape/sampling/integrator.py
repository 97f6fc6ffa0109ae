"""One step of a walker: as a graph for the generated kernels, or in torch for a model written in Python."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.expressions.calculus import divergence
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import (
    ONE,
    PARAMETERS,
    VARIABLES,
    ZERO,
    Expr,
    apply,
    parameter,
    slot,
    substitute,
    total,
    variable,
)
from torchscape.kernels.select import field_for
from torchscape.kernels.walk import NOISE, Observables, TorchStep, WalkProgram
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.sampling.factor import cholesky, cholesky_graph, stratonovich_graph
from torchscape.sampling.jumps import gillespie_step, leap_step
from torchscape.sampling.poles import poles

Interpretation = Literal["a-type", "ito", "stratonovich"]
Scheme = Literal["euler", "heun", "gillespie", "tau-leap"]
A_TYPE, ITO, STRATONOVICH = INTERPRETATIONS = get_args(Interpretation)
EULER, HEUN = SCHEMES = get_args(Scheme)[:2]
GILLESPIE, TAU_LEAP = JUMP_SCHEMES = get_args(Scheme)[2:]
_DIFFERENCE = 1e-6  # of a variable's range


def walkers_of(interpretation: str, scheme: str) -> str:
    """Such as "A-type walkers"."""
    jumps = {GILLESPIE: "exact jumps", TAU_LEAP: "tau-leaping walkers"}
    return jumps.get(scheme, f"{interpretation.capitalize()} walkers")


@dataclass(frozen=True, eq=False)
class Integrator:
    """Kernels take the model's parameters, then eps and dt.

    The drift is always the model's own f. An interpretation adds eps times its `shift` to it.
    """

    model: Model
    interpretation: str
    scheme: str
    nonnegative: bool
    curl_divergence: Equations | None = None  # div Q as a drift, where Q was recovered and is not constant

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Integrator, (self.model, self.interpretation, self.scheme, self.nonnegative, self.curl_divergence)

    @property
    def draws(self) -> int:
        if self.scheme in JUMP_SCHEMES:
            assert self.model.equations and self.model.equations.jumps
            return 4 if self.exact else 2 * len(self.model.equations.jumps)
        return self.model.size + self.model.size % 2

    @property
    def exact(self) -> bool:
        """Whether the step is only the time between two looks at the walkers, and biases nothing."""
        return self.scheme == GILLESPIE

    @property
    def order(self) -> int:
        """The power of dt in the bias of averages."""
        return 2 if self.scheme == HEUN and self.model.constant_noise else 1

    def parameters(self, eps: float, dt: float) -> list[float]:
        return [*self.model.parameters.values(), eps, dt]

    def program(self, observables: Observables, dtype: torch.dtype, *, doubled: bool = False) -> WalkProgram:
        step, draws = (self.double_step, 2 * self.draws) if doubled else (self.step, self.draws)
        return WalkProgram(step, draws, observables, dtype, events=self.exact)

    @functools.cached_property
    def step(self) -> tuple[Expr, ...] | TorchStep:
        return _graph_step(self) if self.model.equations else functools.partial(_torch_step, self)

    @functools.cached_property
    def double_step(self) -> tuple[Expr, ...] | TorchStep:
        """A step that uses the normals of two, so that it follows the same Brownian path as two of half its length."""
        step, draws = self.step, self.draws
        if not isinstance(step, tuple):
            return lambda parameters, x, z: step(parameters, x, (z[:, :draws] + z[:, draws:]) * 0.5**0.5)
        pairs = {slot(NOISE, i): (slot(NOISE, i) + slot(NOISE, draws + i)) * 0.5**0.5 for i in range(draws)}
        return tuple(substitute(step, pairs))

    def shift(self, x: Tensor) -> Tensor:
        """What the interpretation adds to the Ito drift for each unit of eps, at points (M, N)."""
        model, result = self.model, torch.zeros_like(x)
        if self.interpretation == ITO:
            return result
        if self.interpretation == STRATONOVICH and model.equations and model.equations.stratonovich:
            values = x.new_tensor(list(model.parameters.values()))
            return result + Evaluator(model.equations.stratonovich)({VARIABLES: x, PARAMETERS: values})
        if self.interpretation == STRATONOVICH and not model.constant_noise:
            factor = cholesky(model.diffusion(x))
            slopes = _slopes(lambda y: cholesky(model.diffusion(y)), x, model)
            result += sum((slope @ factor[:, j, :, None])[..., 0] for j, slope in enumerate(slopes))
        if self.interpretation == A_TYPE:
            parts = [model.diffusion] * (not model.constant_noise) + [model.curl] * model.has_curl
            result += sum(slope[..., j] for part in parts for j, slope in enumerate(_slopes(part, x, model)))
            if self.curl_divergence:
                result += field_for(self._curl_model, x.device).drift(x)
        return result

    def jacobian(self, x: Tensor, eps: float) -> Tensor:
        """Of f, and of what a recovered Q adds to it, which may be the stiffer part."""
        result = field_for(self.model, x.device).jacobian(x)
        if self.interpretation == A_TYPE and self.curl_divergence:
            result = result + eps * torch.stack(_slopes(field_for(self._curl_model, x.device).drift, x, self.model), -1)
        return result

    @functools.cached_property
    def _curl_model(self) -> Model:
        assert self.curl_divergence
        return Model(self.curl_divergence, self.model.bounds)

    @functools.cached_property
    def _constant_factor(self) -> Tensor:
        return cholesky(self.model.diffusion(self.model.bounds.mean(1).to(CPU)).detach())


def _slopes(matrix: Callable[[Tensor], Tensor], x: Tensor, model: Model) -> list[Tensor]:
    """A matrix's derivative by each variable. Differences take N passes, where autograd would take N^2."""
    widths = _DIFFERENCE * model.scale.to(x.device)
    steps = zip(torch.diag(widths), widths, strict=True)
    return [(matrix(x + step) - matrix(x - step)) / (2 * width) for step, width in steps]


def _torch_step(integrator: Integrator, parameters: Tensor, x: Tensor, z: Tensor) -> Tensor:
    model, z = integrator.model, z[:, : integrator.model.size]
    eps, dt = parameters[len(model.parameters) :][:2].tolist()
    plain = (
        integrator.interpretation == ITO or model.constant_noise and not (model.has_curl or integrator.curl_divergence)
    )

    def drift(y: Tensor) -> Tensor:
        return model.drift(y) if plain else torch.add(model.drift(y), integrator.shift(y), alpha=eps)

    if model.diagonal_noise:
        kick = model.diffusion_diagonal(x[:1] if model.constant_noise else x).clamp_min(0).sqrt() * z
    elif model.constant_noise:
        kick = z @ integrator._constant_factor.to(x.device).T
    else:
        kick = (cholesky(model.diffusion(x)) @ z[..., None])[..., 0]
    kicked, rate = torch.add(x, kick, alpha=math.sqrt(2 * eps * dt)), drift(x)
    moved = torch.add(kicked, rate, alpha=dt)
    if integrator.scheme == HEUN:
        moved = torch.add(kicked, rate + drift(moved.abs() if integrator.nonnegative else moved), alpha=dt / 2)
    return model.wrap(moved.abs_() if integrator.nonnegative else moved)


def _graph_step(integrator: Integrator) -> tuple[Expr, ...]:
    model, size = integrator.model, integrator.model.size
    eps, dt = parameter(len(model.parameters)), parameter(len(model.parameters) + 1)
    if integrator.exact:
        moved = gillespie_step(model, eps, dt, nonnegative=integrator.nonnegative)
    elif integrator.scheme == TAU_LEAP:
        moved = _within_domain(integrator, leap_step(model, eps, dt))
    else:
        moved = _langevin_step(integrator, eps, dt)
        after = substitute(poles(model), {variable(i): value for i, value in enumerate(moved)})
        jumped = total(apply("lt", old * new, 0) for old, new in zip(poles(model), after, strict=True))
        moved = [apply("where", jumped, math.nan, value) for value in moved]
    moved[:size] = map(wrapped, moved[:size], model.bounds[:, 0].tolist(), model.period.tolist())
    return tuple(moved)


def wrapped(value: Expr, low: float, period: float) -> Expr:
    """The copy of an angle that lies within a period above `low`. A period of zero leaves the value as it is."""
    return value - period * apply("floor", (value - low) * (1 / period)) if period else value


def _langevin_step(integrator: Integrator, eps: Expr, dt: Expr) -> list[Expr]:
    equations, size = integrator.model.equations, integrator.model.size
    assert equations
    factor = cholesky_graph(equations.diffusion, size)
    shift: Sequence[Expr] = [ZERO] * size
    if integrator.interpretation == STRATONOVICH:
        shift = equations.stratonovich or stratonovich_graph(equations.diffusion, factor)
    elif integrator.interpretation == A_TYPE and equations.curl is not None:
        shift = equations.noise_drift()
    elif integrator.interpretation == A_TYPE:
        from_curl = integrator.curl_divergence.drift if integrator.curl_divergence else shift
        shift = [a + b for a, b in zip(divergence(equations.diffusion, size), from_curl, strict=True)]
    drift = [rate + eps * extra for rate, extra in zip(equations.drift, shift, strict=True)]
    x, spread = [variable(i) for i in range(size)], apply("sqrt", 2 * eps * dt)
    kicked = [x[i] + total(spread * entry * slot(NOISE, k) for k, entry in factor[i].items()) for i in range(size)]

    def advanced(rates: Sequence[Expr], duration: Expr) -> list[Expr]:
        return _within_domain(integrator, [start + duration * rate for start, rate in zip(kicked, rates, strict=True)])

    moved = advanced(drift, dt)
    if integrator.scheme == HEUN:
        ahead = substitute(drift, dict(zip(x, moved, strict=True)))
        moved = advanced([a + b for a, b in zip(drift, ahead, strict=True)], dt / 2)
    return moved


def _within_domain(integrator: Integrator, moved: list[Expr]) -> list[Expr]:
    """Reflect at zero. A step that would make a species negative through a conservation law is not taken."""
    equations, x = integrator.model.equations, [variable(i) for i in range(len(moved))]
    if not (integrator.nonnegative and equations):
        return moved
    moved = [apply("abs", value) for value in moved]
    derived = [entry for entry in (equations.species or {}).values() if entry not in x]
    after = substitute(derived, dict(zip(x, moved, strict=True)))
    # A walker that starts outside may move, as long as it does not get farther out.
    allowed = math.prod(
        (1 - apply("lt", new, apply("min", old, 0)) for old, new in zip(derived, after, strict=True)), start=ONE
    )
    return [apply("where", allowed, new, old) for old, new in zip(x, moved, strict=True)]
