"""Turns LLVM IR into machine code for this processor, and runs it on threads.

It uses llvmlite, the compiler inside Numba, directly: printed vector IR compiles in a fraction of the time
that the same equations take as Python source, and needs no compiler on the user's machine either.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from torchscape.kernels.cache import cached
from torchscape.kernels.program import Sets

_compiling = threading.Lock()
_ALIGNMENT = 64
_FLUSH_DENORMALS = 0x8040  # bits of MXCSR, for results and for operands


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def register_bytes() -> int:
    """The width of this processor's vectors. Wider ones spill from the registers, and are slow to compile."""
    return 64 if "+avx512f" in _processor()[2] else 32


def without_denormals(body: str) -> tuple[str, str]:
    """Declarations, and IR that runs `body` with denormal numbers taken as zero, on x86, where they are slow."""
    if not _processor()[0].startswith("x86_64"):
        return "", body
    get, put = (f"void @llvm.x86.sse.{name}(ptr" for name in ("stmxcsr", "ldmxcsr"))
    flushing = f"""%mode.at = alloca i32
      call {get} %mode.at)
      %mode = load i32, ptr %mode.at
      %flushing = or i32 %mode, {_FLUSH_DENORMALS}
      store i32 %flushing, ptr %mode.at
      call {put} %mode.at)
      {body}
      store i32 %mode, ptr %mode.at
      call {put} %mode.at)"""
    return f"declare {get})\ndeclare {put})", flushing


def _machine() -> Any:
    triple, cpu, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=1, jit=True)


def _object_code(ir: str) -> bytes:
    """Variables are put in registers. The other passes take more time than they save on code that is vectorised."""
    machine = _machine()
    module = llvm.parse_assembly(ir)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if "alloca" in ir:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


def native_function(ir: str, name: str, argument_types: Sequence[Any]) -> Callable[..., None]:
    """Compile a module, or fetch it from the cache, and return one of its functions. Calls release the GIL."""
    with _compiling:
        code = cached(repr((llvmlite.__version__, _processor(), ir)), lambda: _object_code(ir))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function: Any = ctypes.CFUNCTYPE(None, *argument_types)(engine.get_function_address(name))
    function.engine = engine  # the engine owns the code
    return function


def set_by_set(inner: str, arguments: Sequence[str]) -> str:
    """The IR of `@sets`, which calls `inner(begin, end, parameters, *arguments)` on each run of rows of one set.

    What depends on the parameters alone is then computed once for a run, and all lanes of a block share an exponent.
    """
    rest = ", ".join(arguments)
    return f"""
    define void @sets(i64 %begin, i64 %end, ptr %values, i64 %width, ptr %owner, {rest}) nounwind {{
    entry:
      %shared = icmp eq ptr %owner, null
      br i1 %shared, label %call, label %run
    run:
      %first = phi i64 [%begin, %entry], [%to, %call]
      %first.at = getelementptr i64, ptr %owner, i64 %first
      %own = load i64, ptr %first.at
      br label %step
    step:
      %last = phi i64 [%first, %run], [%row, %look]
      %row = add i64 %last, 1
      %within = icmp slt i64 %row, %end
      br i1 %within, label %look, label %call
    look:
      %row.at = getelementptr i64, ptr %owner, i64 %row
      %next = load i64, ptr %row.at
      %same = icmp eq i64 %next, %own
      br i1 %same, label %step, label %call
    call:
      %from = phi i64 [%begin, %entry], [%first, %step], [%first, %look]
      %to = phi i64 [%end, %entry], [%row, %step], [%row, %look]
      %set = phi i64 [0, %entry], [%own, %step], [%own, %look]
      %offset = mul i64 %set, %width
      %parameters = getelementptr double, ptr %values, i64 %offset
      call void @{inner}(i64 %from, i64 %to, ptr %parameters, {rest})
      %more = icmp slt i64 %to, %end
      br i1 %more, label %run, label %done
    done:
      ret void
    }}"""


def set_function(ir: str, inner: str, arguments: Sequence[str]) -> Callable[..., None]:
    """Compiles `set_by_set` round a function. It is called with begin, end, the `Sets`, and the other arguments."""
    kinds = ["i64", "i64", "ptr", "i64", "ptr", *arguments]
    types = [ctypes.c_void_p if kind.startswith("ptr") else ctypes.c_int64 for kind in kinds]
    run = native_function(ir + set_by_set(inner, arguments), "sets", types)

    def call(begin: int, end: int, sets: Sets, *rest: int) -> None:
        values, owner = sets
        run(begin, end, values.data_ptr(), values.shape[-1], None if owner is None else owner.data_ptr(), *rest)

    return call


def aligned_bytes(count: int) -> np.ndarray:
    """Uninitialised memory that starts on a cache line."""
    block = np.empty(count + _ALIGNMENT, dtype=np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return block[start : start + count]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchscape")


def in_threads(work: Callable[[int, int], None], count: int, threads: int, multiple: int = 1) -> None:
    """Call work(begin, end) on consecutive shares of range(count), each starting at a multiple of `multiple`."""
    share = max(1, -(-count // (max(threads, 1) * multiple))) * multiple
    others = [_pool(os.getpid()).submit(work, at, min(at + share, count)) for at in range(share, count, share)]
    try:
        work(0, min(share, count))
    finally:
        for other in others:  # they write to the caller's memory, so wait even on an interrupt
            other.result()
