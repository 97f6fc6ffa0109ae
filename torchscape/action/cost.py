"""The device for each stage of solving paths, from a rough count of its work."""

import torch

from torchscape.action.first_paths import FIRST_ELEMENTS
from torchscape.action.mesh import WORKING_POINTS
from torchscape.action.routes.candidates import SEGMENTS
from torchscape.action.routes.search import usual_candidates
from torchscape.common.arguments import CPU, Device
from torchscape.common.devices import device_for
from torchscape.model.model import Model

# Seconds of one core for each variable, from the benchmarks of barriers.
_POLYLINE, _PATH = 5e-6, 3e-4


def host_for(model: Model, home: torch.device) -> torch.device:
    """Where the solver keeps its books. A torch function may work only on the device that the user named."""
    return CPU if model.equations else home


def polyline_device(device: Device, model: Model, polylines: float) -> torch.device:
    # Without equations there is no compiled descent. That in torch is slower, and works on all segments at once.
    threads = polylines * (1 if model.equations else SEGMENTS)
    return device_for(device, threads, _POLYLINE * threads * model.size)


def search_device(device: Device, model: Model, goals: float, effort: float) -> torch.device:
    return polyline_device(device, model, goals * effort * usual_candidates(model))


def exact_device(device: Device, model: Model, goals: int) -> torch.device:
    return device_for(device, goals * FIRST_ELEMENTS * WORKING_POINTS, _PATH * goals * model.size)
