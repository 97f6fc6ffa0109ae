"""The public search for fixed points."""

import warnings

from torchscape.arguments import Device, as_device
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.dynamics.survey import survey
from torchscape.kernels.select import field_for
from torchscape.model.model import Model


def fixed_points(model: Model, *, device: Device = "auto", seed: int = 0, starts: int | None = None) -> FixedPoints:
    """Find and classify the fixed points in the model's box, and those outside that the flow from inside needs.

    Warns where the search has reason to think that they are not the whole picture.

    Args:
        model: The model, of N variables.
        device: Where the tensors of the result are.
        seed: Of the random starts.
        starts: How many points the search starts from. Raise it to find states with very small basins.

    >>> points = ts.fixed_points(ts.load("toggle"))
    >>> points.ids, tuple(points.x.shape)
    (('A1', 'A2', 'S1'), (3, 2))
    """
    skeleton = survey(field_for(model, as_device(device)), seed=seed, starts=starts)
    for problem in skeleton.problems:
        warnings.warn(problem, stacklevel=2)
    return skeleton.points
