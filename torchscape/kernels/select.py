"""Chooses how a model is computed on a device."""

import functools
import importlib.util
import os
import weakref

import torch

from torchscape.errors import InputError
from torchscape.kernels.autograd_field import AutogradField
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.field import Field
from torchscape.kernels.program import Kernel, Program
from torchscape.kernels.torch_kernel import TorchKernel
from torchscape.model.equations import Equations
from torchscape.model.model import Model

_compiled: weakref.WeakKeyDictionary[Equations, dict[tuple[str, torch.device], dict[str, Kernel]]]
_compiled = weakref.WeakKeyDictionary()


def backend(device: torch.device) -> str:
    """`llvm` on the CPU and `triton` on CUDA, or `torch` where Triton is missing or TORCHSCAPE_KERNELS=torch."""
    wanted = os.environ.get("TORCHSCAPE_KERNELS") or "generated"
    if wanted not in ("generated", "torch"):
        raise InputError(f"TORCHSCAPE_KERNELS is {wanted!r}. Set it to generated or torch, or unset it.")
    if wanted == "torch":
        return "torch"
    if device.type == "cpu":
        return "llvm"
    return "triton" if importlib.util.find_spec("triton") else "torch"


def compile_program(program: Program, device: torch.device) -> Kernel:
    match backend(device):
        case "llvm":
            from torchscape.kernels.llvm.kernel import CpuKernel

            return CpuKernel(program)
        case "triton":
            from torchscape.kernels.triton.kernel import TritonKernel

            return TritonKernel(program)
    return TorchKernel(program, device)


def field_for(model: Model, device: torch.device) -> Field:
    """The field of a model. Models that differ only in parameter values share their kernels."""
    if model.equations is None:
        return AutogradField(model, device)
    kernels = _compiled.setdefault(model.equations, {}).setdefault((backend(device), device), {})
    return EquationField(model, device, functools.partial(compile_program, device=device), kernels)
