"""A model written in Python, named as file.py:name. This is the one input that runs as code."""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import unknown


def read_python(path: Path, content: bytes, name: str) -> Model:
    """Run the file as a module, and return its `Model` of that name, or what its function of that name returns."""
    path = path.resolve()
    module = types.ModuleType(f"torchscape_model_{hashlib.sha256(bytes(path)).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pickle look classes up here
    sys.path.insert(0, str(path.parent))  # as for a script, the files beside it can be imported
    try:
        exec(compile(content, str(path), "exec", dont_inherit=True), vars(module))
        found = getattr(module, name, None)
        model = found() if isinstance(found, types.FunctionType) and _takes_nothing(found) else found
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"line {lines[-1]}: " if lines else ""
        raise InputError(f"{place}Running the file raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    if found is None:
        raise unknown("model", name, [key for key, value in vars(module).items() if isinstance(value, Model)])
    if not isinstance(model, Model):
        raise InputError(
            f"{name} is a {type(model).__name__}, not a Model. Wrap the drift: model = torchscape.Model(drift, bounds)."
        )
    return model


def _takes_nothing(function: types.FunctionType) -> bool:
    return function.__code__.co_argcount == len(function.__defaults__ or ())
