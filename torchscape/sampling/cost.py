"""What a step costs, and the precision that it needs.

Costs are counted from the equations and never timed, so that a seed gives the same run on a busy machine.
"""

import weakref
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchscape.common.arguments import CPU
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS, VARIABLES, ordered
from torchscape.kernels.program import unroll_powers
from torchscape.kernels.select import backend
from torchscape.kernels.walk import NOISE
from torchscape.sampling.integrator import JUMP_SCHEMES, Integrator
from torchscape.sampling.jumps import lattice, total_rate

# Nanoseconds for one walker on one core of a server with AVX-512.
_NORMAL, _OPERATION, _TORCH_ELEMENT, _TORCH_CALL = 1.5, 0.04, 1.5, 6000
_WEIGHTS = {"add": 1, "sub": 1, "mul": 1, "neg": 1, "abs": 1, "min": 1, "max": 1, "div": 8, "sqrt": 12, "pow": 80}
_COMPARISON, _FUNCTION, _LIBRARY_CALL = 2, 40, 400
_TURN = 0.3  # what a turn of events costs, beside a step of as many operations and normals
_GPU_GAIN = 20  # a cautious guess
_ROUNDING = 3e-3  # the share of a step's noise that single precision may cost
_MOST_COUNTS = 2**18  # of molecules in single precision, with room to pass the box
_speeds: weakref.WeakKeyDictionary[Integrator, dict[Any, "Speed"]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Speed:
    step: float  # nominal seconds for one step of one walker
    walkers: int  # fewer than this take no less time

    def seconds(self, walkers: int, steps: float) -> float:
        return max(walkers, self.walkers) * steps * self.step


class _Counting(TorchFunctionMode):
    calls, elements = 0, 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            product = getattr(func, "__name__", "").strip("_") in ("linear", "matmul")
            self.calls += 1
            self.elements += result.numel() * (1 + args[0].shape[-1] / 20 if product else 1)
        return result


def speed_of(
    integrator: Integrator, device: torch.device, dtype: torch.dtype, x: Tensor, eps: float, dt: float
) -> Speed:
    """For walkers near the points x."""
    known, key = _speeds.setdefault(integrator, {}), (backend(device), device.type, dtype)
    if key not in known:
        known[key] = _count(integrator, device, dtype)
    # A turn takes two events, and a block of walkers waits for its busiest.
    events = float(total_rate(integrator.model, x[:256]).mean()) * dt / eps if integrator.exact else 0
    return replace(
        known[key], step=known[key].step * (1 + events / 2 + events**0.5) * (_TURN if integrator.exact else 1)
    )


def _count(integrator: Integrator, device: torch.device, dtype: torch.dtype) -> Speed:
    gain, step = _GPU_GAIN if device.type == "cuda" else 1, integrator.step
    if isinstance(step, tuple):
        operations = [node.op for node in ordered(unroll_powers(step)) if node.args]
        if backend(device) != "torch":
            single = dtype == torch.float32
            cheap = _WEIGHTS | dict.fromkeys(("lt", "le", "eq", "where", "floor", "ceil"), _COMPARISON)
            cheap |= {} if single else {"pow": _LIBRARY_CALL}
            work = sum(cheap.get(op, _FUNCTION if single else _LIBRARY_CALL) for op in operations)
            nanoseconds = (_NORMAL * integrator.draws + _OPERATION * work) * (1 if single else 2)
            return Speed(1e-9 * nanoseconds / gain, 64 if gain == 1 else 8192)
        calls, elements = len(operations), len(operations) + 50.0 * integrator.draws
    else:
        x = integrator.model.bounds.mean(1).to(device).repeat(64, 1)
        with torch.no_grad(), _Counting() as counter:
            step(x.new_tensor(integrator.parameters(1, 1)), x, x.new_zeros((64, integrator.draws)))
        calls, elements = counter.calls, counter.elements / 64
    each = (_TORCH_ELEMENT * elements + 3 * _NORMAL * integrator.draws) / gain
    # Each call has a fixed cost, which about doubles the time of the smallest batch worth running.
    return Speed(2e-9 * each, max(64, int(_TORCH_CALL * (calls + 15) / each)))


def precision_for(integrator: Integrator, start: Tensor, eps: float, dt: float) -> torch.dtype:
    """Single precision, unless it loses a step's noise in the box or overflows near it."""
    if not isinstance(integrator.step, tuple):
        return torch.float64
    low, high = integrator.model.bounds.unbind(1)
    if integrator.scheme in JUMP_SCHEMES:
        counts = torch.cat([start, low[None], high[None]]).abs() / high.new_tensor(lattice(integrator.model)) / eps
        return torch.float32 if counts.max() < _MOST_COUNTS else torch.float64
    shares = torch.rand((32, len(low)), generator=torch.Generator(CPU).manual_seed(0), dtype=low.dtype, device=CPU)
    near = torch.cat([start[:8], torch.lerp(low, high, shares)])
    x = torch.cat([near, near, torch.lerp(low, high, 4 * shares)])
    z = x.new_ones((len(x), integrator.draws))
    z[: len(near)] = 0
    inputs = {VARIABLES: x, NOISE: z, PARAMETERS: x.new_tensor(integrator.parameters(eps, dt))}
    evaluate = Evaluator(integrator.step)
    exact, rounded = evaluate(inputs), evaluate({group: values.float() for group, values in inputs.items()})
    still, kicked = exact[: len(near)], exact[len(near) : 2 * len(near)]
    error = (rounded - exact)[len(near) : 2 * len(near)].abs()
    # Where a step is unstable its result is large, and it is not the precision that is at fault.
    noise = (kicked - still).abs().nan_to_num(0).median(0).values + 1e-3 * (kicked - near).abs()
    overflows = (exact.abs() < 1e20) & ~rounded.isfinite()
    return torch.float64 if overflows.any() or (error > _ROUNDING * noise).any() else torch.float32
