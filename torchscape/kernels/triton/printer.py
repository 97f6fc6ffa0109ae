"""Prints expression graphs as Triton source, one point to a thread."""

import importlib.util
import math
import os
import sys
from collections.abc import Callable, Sequence
from types import ModuleType

from torchscape.common.files import write_atomically
from torchscape.expressions.graph import Expr
from torchscape.kernels.cache import entry_name, triton_folder

_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "min": "tl.minimum({0}, {1}, propagate_nan=tl.PropagateNan.ALL)",
    "max": "tl.maximum({0}, {1}, propagate_nan=tl.PropagateNan.ALL)",
    "lt": "({0} < {1}).to({dtype})",
    "le": "({0} <= {1}).to({dtype})",
    "eq": "({0} == {1}).to({dtype})",
    "where": "tl.where({0} == 0, {2}, {1})",
    **{op: f"tl.{op}({{0}})" for op in ("exp", "log", "sqrt", "sin", "cos", "abs", "floor", "ceil")},
}


def print_node(node: Expr, args: Sequence[str], read: Callable[[str, int], str], dtype: str) -> str:
    if node.op == "const":
        literal = repr(node.value) if math.isfinite(node.value) else f'float("{node.value}")'
        return f"tl.full([BLOCK], {literal}, {dtype})"
    return read(*node.value) if node.op == "input" else _TEMPLATES[node.op].format(*args, dtype=dtype)


def load_source(source: str) -> ModuleType:
    """Import generated source from the cache folder: Triton reads a kernel's text from its file."""
    folder = triton_folder()
    os.environ.setdefault("TRITON_CACHE_DIR", str(folder))
    name = f"torchscape_kernel_{entry_name(source)}"
    if name not in sys.modules:
        folder.mkdir(exist_ok=True)
        path = folder / f"{name}.py"
        if not path.is_file() or path.read_bytes() != source.encode():
            write_atomically(path, source)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]
