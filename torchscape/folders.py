"""Opens a folder of any kind."""

from pathlib import Path
from typing import Any

from torchscape.common.arguments import Device, as_device
from torchscape.driven.result import open_fates
from torchscape.errors import InputError
from torchscape.fitting.result import open_fit
from torchscape.jobs.simulation_folder import open_simulation
from torchscape.model.model import Model
from torchscape.potential.result import Landscape
from torchscape.storage.folder import open_landscape
from torchscape.storage.parts import head_of
from torchscape.storage.store import FATES, FIT, RESULT, SCAN, SCREEN, SWEEP
from torchscape.sweeps.result import open_sweep
from torchscape.sweeps.scan_result import open_scan
from torchscape.sweeps.screen_result import open_screen


def open(folder: str | Path, *, model: Model | None = None, device: Device = "auto") -> Landscape | Any:
    """Read a folder back: a `Landscape`, `Sweep`, `Scan`, `Screen`, `Fates` or `Fit`, or a simulation's `Ensemble`.

    Nothing in a folder runs as code, so the landscape of a model written in Python has no model unless it is given.

    Args:
        folder: What a result's `save` or a command wrote.
        model: The model, if it is written in Python.

    >>> folder = ts.landscape(ts.load("toggle")).save("switch")
    >>> len(ts.open(folder).barriers)
    2
    """
    head = head_of(folder)
    if head.name == RESULT:
        return open_landscape(folder, model=model, device=device)
    if head.name == FATES:
        return open_fates(head, model, device)
    if model is not None:
        raise InputError(f"{head.parent} holds a {head.stem}, which takes no model. Leave the model out.")
    if head.name == FIT:
        return open_fit(head)
    if head.name == SCAN:
        return open_scan(head)
    if head.name == SCREEN:
        return open_screen(head)
    if head.name == SWEEP:
        return open_sweep(folder)
    return open_simulation(head, as_device(device))
