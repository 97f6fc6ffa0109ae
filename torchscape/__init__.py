"""Potential landscapes, barriers and rates of noisy multistable systems, by least action.

Convention: dx = f dt + sqrt(2 eps) G dW with D = G G^T, and the action is 1/4 of the integral of
(x' - f)^T D^-1 (x' - f), so that f = x - x^3 with D = 1 has a barrier of 1/4.
"""

import importlib
import sys
import types
from typing import Any

from torchscape.version import __version__

# Public name -> (module, attribute). Imported on first use, so that the command line starts quickly.
_PUBLIC = {
    "InputError": ("errors", "InputError"),
    "Model": ("model.model", "Model"),
    "load": ("model.load", "load"),
    "fixed_points": ("dynamics.search", "fixed_points"),
    "least_action": ("action.least_action", "least_action"),
    "landscape": ("landscape.build", "landscape"),
    "Landscape": ("landscape.result", "Landscape"),
    "simulate": ("ensemble.simulate", "simulate"),
    "simulate_sharded": ("runs.simulation", "simulate_sharded"),
    "validate": ("ensemble.validate", "validate"),
    "open": ("runs.folder", "open_folder"),
    "save_validation": ("runs.validations", "save_validation"),
    "open_validations": ("runs.validations", "open_validations"),
    "render_report": ("report.render", "render_report"),
    "sweep": ("runs.sweep", "sweep"),
}

__all__ = ["__version__", *(name for name in _PUBLIC if name != "open")]


class _Package(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _PUBLIC:
            raise AttributeError(f"module 'torchscape' has no attribute {name!r}")
        module, attribute = _PUBLIC[name]
        return getattr(importlib.import_module(f"torchscape.{module}"), attribute)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the subpackage `landscape` would otherwise hide the function of that name.
        if not (name in _PUBLIC and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's function that mentions the package is pickled to reach a cluster's workers.
        return importlib.import_module, (self.__name__,)

    def __dir__(self) -> list[str]:
        return ["__version__", *_PUBLIC]


sys.modules[__name__].__class__ = _Package
