"""The table of kernel targets, and the choice among them for a device."""

import functools
import math
import os
import pkgutil
import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.errors import InputError
from torchscape.expressions.graph import VARIABLES, apply, total, variable
from torchscape.kernels.autograd_field import AutogradField
from torchscape.kernels.batch_field import BatchField
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.field import Field
from torchscape.kernels.program import Kernel, Output, Program
from torchscape.kernels.scan import Scan, ScanProgram
from torchscape.kernels.torch_kernel import TorchKernel
from torchscape.kernels.walk import Walk, WalkProgram
from torchscape.model.equations import Equations
from torchscape.model.model import Model


@dataclass(frozen=True)
class Target:
    """A compiler of programs. Its classes are given as module:name, and imported on use."""

    device_type: str
    kernel_class: str
    walk_class: str
    scan_class: str
    remedy: str  # for when it does not work

    def kernel(self, program: Program) -> Kernel:
        return pkgutil.resolve_name(f"torchscape.kernels.{self.kernel_class}")(program)

    def walk(self, program: WalkProgram) -> Walk:
        return pkgutil.resolve_name(f"torchscape.kernels.{self.walk_class}")(program)

    def scan(self, program: ScanProgram) -> Scan:
        return pkgutil.resolve_name(f"torchscape.kernels.{self.scan_class}")(program)


# Where none of these works, plain torch does.
TARGETS = {
    "llvm": Target(
        "cpu",
        "llvm.kernel:CpuKernel",
        "llvm.walk:CpuWalk",
        "llvm.scan:CpuScan",
        "Reinstall llvmlite: pip install --force-reinstall llvmlite.",
    ),
    "triton": Target(
        "cuda",
        "triton.kernel:TritonKernel",
        "triton.walk:TritonWalk",
        "triton.scan:TritonScan",
        "Triton needs `pip install triton`, a C compiler (set CC), Python's headers, and a card that it supports.",
    ),
}
_TERMS = 160
_compiled: weakref.WeakKeyDictionary[Equations, dict[tuple[str, torch.device], dict[Hashable, Kernel]]]
_compiled = weakref.WeakKeyDictionary()


def backend(device: torch.device) -> str:
    """The name of the target that works on a device, or `torch`, as it always is with TORCHSCAPE_KERNELS=torch."""
    wanted = os.environ.get("TORCHSCAPE_KERNELS") or "generated"
    if wanted not in ("generated", "torch"):
        raise InputError(f"TORCHSCAPE_KERNELS is {wanted!r}. Set it to generated or torch, or unset it.")
    return "torch" if wanted == "torch" else _working_target(device)


@functools.cache
def _working_target(device: torch.device) -> str:
    for name, target in TARGETS.items():
        if target.device_type == device.type:
            try:
                _try_out(target, device)
            except Exception as error:  # compilers and drivers raise anything
                cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
                note = f"The {name} kernels do not work on {device} ({cause}), so slower torch kernels are used."
                warnings.warn(f"{note} {target.remedy} `torchscape doctor` says more.", RuntimeWarning, stacklevel=2)
            else:
                return name
    return "torch"


def _try_out(target: Target, device: torch.device) -> None:
    """Only a launch shows whether the compiler, the driver and the card go together.

    The graph is a geometric series, long enough to be compiled as a model's would be.
    """
    series = total(apply("exp", variable(0) * (k / _TERMS)) for k in range(_TERMS))
    x = torch.ones((1, 1), dtype=torch.float64, device=device)
    (found,) = target.kernel(Program({VARIABLES: 1}, (Output.vector([series], 1),)))(x[0, :0], x)
    if not math.isclose(found.item(), math.expm1(1) / math.expm1(1 / _TERMS), rel_tol=1e-10):
        raise ArithmeticError("a test kernel gave a wrong result")


def compile_program(program: Program, device: torch.device) -> Kernel:
    target = TARGETS.get(backend(device))
    return target.kernel(program) if target else TorchKernel(program, device)


def scan_for(
    field: Field, chains: Sequence[int], program: Callable[..., ScanProgram], *options: Hashable
) -> Callable[[Tensor, Tensor, Sequence[int]], list[Tensor]]:
    """The scan `program(equations, *options)` for an array of chains of that shape. It is compiled once."""
    assert isinstance(field, EquationField)
    target = TARGETS[backend(field.device)]
    scan = field.compiled((program, options), lambda equations: target.scan(program(equations, *options)))
    return functools.partial(scan, field.parameters_for(chains))


def field_for(model: Model, device: torch.device) -> Field:
    """The field of a model. Models that differ only in parameter values share their kernels."""
    if model.equations is None:
        return AutogradField(model, device)
    kernels = _compiled.setdefault(model.equations, {}).setdefault((backend(device), device), {})
    return EquationField(model, device, functools.partial(compile_program, device=device), kernels)


def field_like(field: Field, model: Model, device: torch.device) -> Field:
    """The field of a variant of a field's model, with the parameter sets of its items."""
    new = field_for(model, device)
    return field.with_sets(new) if isinstance(field, EquationField) and isinstance(new, EquationField) else new


def joined(fields: Sequence[Field]) -> Field:
    """One field with an item for each of these. Several must be of the same equations."""
    batch = [field for field in fields if isinstance(field, EquationField)]
    return fields[0] if len(fields) == 1 else BatchField.of(batch)
