"""Imports point up the layout."""

import ast
from pathlib import Path

import torchscape

LAYERS = ["model", "kernels", "dynamics", "action", "landscape", "ensemble", "runs", "report", "commands"]


def test_no_module_imports_a_later_layer_when_it_loads():
    package = Path(torchscape.__file__).parent
    for number, layer in enumerate(LAYERS):
        for file in (package / layer).rglob("*.py"):
            imports = [node.module for node in ast.parse(file.read_bytes()).body if isinstance(node, ast.ImportFrom)]
            reached = {name.split(".")[1] for name in imports if name.startswith("torchscape.")}
            assert not reached & set(LAYERS[number + 1 :]), file


def test_every_public_name_loads():
    assert all(callable(getattr(torchscape, name)) for name in dir(torchscape) if name != "__version__")
