"""A GPU for machines that have none: tensors that say they are on CUDA, keep its rules, and compute on the CPU.

It runs the code that a GPU would run, and counts what that asks of the device. It says nothing about speed,
and autograd does not work on it.
"""

import contextlib
import ctypes
import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
LIBRARY = Path(torch.__file__).parent / "lib" / "libc10.so"
# Of `launches`, of `reads` that the host waits for, and of the `uploads` that it waits for. Others count as launches.
counts: Counter[str] = Counter()

_NO_WORK = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "squeeze_", "unsqueeze_", "transpose_"}
_NO_WORK |= {"_local_scalar_dense", "_linalg_check_errors"}
# The host needs a value, the size of a result, or a solver's status.
_READS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "linalg_eig", "linalg_eigvals"),
    *("_linalg_eigvals", "_linalg_eigh", "_linalg_svd"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# What Triton's wrappers launch beside the kernel: they fill sparse outputs, and turn chains round and back.
_BESIDES = {
    "kernel": lambda program: sum(len(output.entries) < output.width for output in program.outputs),
    "walk": lambda program: 0,
    "scan": lambda program: 2 + program.moves_nodes,
}


class OnGpu(Tensor):
    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held: Tensor) -> "OnGpu":
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, device=GPU, **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(func, args, kwargs or {})

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __format__(self, spec: str) -> str:
        return format(self.cpu(), spec)

    def __repr__(self) -> str:
        return f"OnGpu({self.held})"


class _Mode(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(func, args, kwargs or {})


def _held(value: Any) -> Any:
    return value.held if isinstance(value, OnGpu) else value


def _run(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    given = [v for arg in (*args, *kwargs.values()) for v in (arg if isinstance(arg, list | tuple) else [arg])]
    given = [value for value in given if isinstance(value, Tensor)]
    name, there = func.overloadpacket.__name__, any(isinstance(value, OnGpu) for value in given)
    stays = kwargs["device"].type != "cpu" if kwargs.get("device") else there  # the borrowed guard says `meta`
    if not (there or stays):
        return func(*args, **kwargs)
    if name in ("copy_", "_to_copy"):
        comes, stays = isinstance(given[-1], OnGpu), isinstance(args[0], OnGpu) if name == "copy_" else stays
        queued = comes or not given[-1].ndim or kwargs.get("non_blocking")
        counts["reads" if not stays else "launches" if queued else "uploads"] += 1
    else:
        _charge(func, name, args, kwargs, given)
    kwargs = {key: CPU if key == "device" else _held(value) for key, value in kwargs.items()}
    result = func(*([*map(_held, arg)] if isinstance(arg, list) else _held(arg) for arg in args), **kwargs)
    same = {} if func.is_view else {id(_held(value)): value for value in given}

    def wrapped(value: Any) -> Any:
        return same.get(id(value), OnGpu(value)) if stays and isinstance(value, Tensor) else value

    return type(result)(map(wrapped, result)) if isinstance(result, list | tuple) else wrapped(result)


def _charge(func: Any, name: str, args: Any, kwargs: dict[str, Any], given: list[Tensor]) -> None:
    """CUDA takes single numbers and indices from the CPU, and nothing else."""
    indices = [index for index in args[1] if index is not None] if name in _INDEXING else []
    strays = [value for value in given if value.ndim and not isinstance(value, OnGpu) and not kwargs.get("device")]
    into_host = (indices or name.endswith("_")) and not isinstance(args[0], OnGpu)
    if into_host or kwargs.get("generator") or {*map(id, strays)} - {*map(id, indices)}:
        raise RuntimeError(f"Expected all tensors and generators of {name} to be on one device, not cuda:0 and cpu.")
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > 32_000:
        raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
    masks = sum(index.dtype == torch.bool and isinstance(index, OnGpu) for index in indices)
    filled = len(indices) == 1 and name != "index" and args[2].numel() == 1  # torch makes this a masked fill
    counts["uploads"] += len(strays)
    counts["reads"] += (name in _READS) + masks * (not filled)
    counts["launches"] += not (func.is_view or name in _NO_WORK)


def stand_in(kernel: Callable[..., Any], besides: int, *, any_layout: bool = False) -> Callable[..., Any]:
    """A CPU kernel that takes tensors on the GPU, and counts as one launch and so many besides."""

    def taken(arg: Any) -> Any:
        if dataclasses.is_dataclass(arg):
            return type(arg)(*map(taken, vars(arg).values()))
        if isinstance(arg, Tensor) and not isinstance(arg, OnGpu):
            raise RuntimeError("A kernel on cuda:0 was given a tensor on the cpu.")
        return _held(arg)

    def call(*args: Any) -> Any:
        copies = 0 if any_layout else sum(isinstance(arg, Tensor) and not arg.is_contiguous() for arg in args)
        counts["launches"] += 1 + besides + copies
        return [*map(OnGpu, kernel(*map(taken, args)) or ())]

    return call


@contextlib.contextmanager
def pretend_cuda() -> Iterator[None]:
    answers = {"is_available": True, "device_count": 1, "current_device": 0, "mem_get_info": (2**30, 2**30)}
    answers |= dict.fromkeys(("_lazy_init", "synchronize"))
    stubs = {name: lambda *_, answer=answer: answer for name, answer in answers.items()}
    # Indexing switches to a tensor's device, for which a CPU build has no guard. That of `meta` does nothing.
    guards = (ctypes.c_void_p * 16).in_dll(ctypes.CDLL(str(LIBRARY)), "_ZN3c104impl26device_guard_impl_registryE")
    cuda, meta = int(torch.autograd.DeviceType.CUDA), int(torch.autograd.DeviceType.Meta)
    own, guards[cuda] = guards[cuda], guards[meta]
    torch._C._set_only_lift_cpu_tensors(True)  # or `torch.tensor` would go round the mode
    counts.clear()
    try:
        with mock.patch.multiple(torch.cuda, **stubs), torch.autograd.set_multithreading_enabled(False), _Mode():
            yield
    finally:
        torch._C._set_only_lift_cpu_tensors(False)
        guards[cuda] = own


@contextlib.contextmanager
def pretend_gpu() -> Iterator[None]:
    """`pretend_cuda`, with LLVM's kernels standing in for Triton's."""
    from torchscape.kernels.select import TARGETS

    def build(kind: str, program: Any) -> Callable[..., Any]:
        return stand_in(getattr(TARGETS["llvm"], kind)(program), _BESIDES[kind](program), any_layout=kind == "scan")

    target = mock.Mock(device_type="cuda", **{kind: functools.partial(build, kind) for kind in _BESIDES})
    with pretend_cuda(), mock.patch.dict(TARGETS, triton=target):
        yield
