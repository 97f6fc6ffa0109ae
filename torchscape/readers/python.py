"""A model written in Python, named as file.py:name. This is the one input that runs as code."""

import functools
import hashlib
import inspect
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import unknown

_FUNCTIONS = (types.FunctionType, functools.partial)


def read_python(path: Path, content: bytes, name: str, parameters: Mapping[str, float]) -> Model:
    """Run the file as a module, and return its `Model` of that name, or what its function of that name returns.

    Such a function gets the parameters as keyword arguments.
    """
    model = found = _named(path, content, name)
    if isinstance(found, _FUNCTIONS):
        if refusal := _refusal(found, name, parameters):
            raise refusal
        with _running(path.resolve()):
            model = found(**parameters)
    if not isinstance(model, Model):
        raise InputError(
            f"{name} is a {type(model).__name__}, not a Model. Wrap the drift: model = torchscape.Model(drift, bounds)."
        )
    return model.with_parameters(parameters) if model is found else model


def names_a_function(path: Path, content: bytes, name: str) -> bool:
    return isinstance(_named(path, content, name), _FUNCTIONS)


def _named(path: Path, content: bytes, name: str) -> Any:
    path = path.resolve()
    module = types.ModuleType(f"torchscape_model_{hashlib.sha256(bytes(path)).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pickle look classes up here
    with _running(path):
        exec(compile(content, str(path), "exec", dont_inherit=True), vars(module))
    if (found := getattr(module, name, None)) is None:
        raise unknown("model", name, [key for key, value in vars(module).items() if isinstance(value, Model)])
    return found


@contextmanager
def _running(path: Path) -> Iterator[None]:
    sys.path.insert(0, str(path.parent))  # as for a script, the files beside it can be imported
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"line {lines[-1]}: " if lines else ""
        raise InputError(f"{place}Running the file raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))


def _refusal(factory: Any, name: str, parameters: Mapping[str, float]) -> InputError | None:
    """Why the function cannot be called with these parameters, if it cannot."""
    arguments = inspect.signature(factory).parameters.values()
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    known = [each.name for each in named]
    strange = [key for key in parameters if key not in known]
    if strange and not any(each.kind is each.VAR_KEYWORD for each in arguments):
        return unknown(f"parameter of {name}", str(strange[0]), known)
    missing = [each.name for each in named if each.default is each.empty and each.name not in parameters]
    if missing:
        return InputError(
            f"The function {name} needs a value for {missing[0]}: use --set {missing[0]}=VALUE. If it is a drift, "
            "wrap it instead: model = torchscape.Model(drift, bounds), or Model.from_ode for f(t, y)."
        )
    return None
