"""The coordinates in which curves are spaced and compared.

As a rule each variable is measured by its range. Where the noise fades towards zero, a threshold near zero is as hard
to cross as any, and would lie within one segment. Such concentrations are measured by their logarithms.
"""

from torch import Tensor

from torchscape.kernels.field import Field
from torchscape.model.model import Model

KNEE = 0.01  # of a range: below it the logarithm gives way to a line


def fades(model: Model) -> bool:
    """Whether the noise may fade towards zero."""
    return model.nonnegative and not model.constant_noise


def charted(field: Field, x: Tensor) -> Tensor:
    """Of points (..., N). In a batch of sets, the first axis is that of the items."""
    shares = x / _ranges(field, x)
    return (shares.abs() / KNEE).log1p().copysign(shares) if fades(field.model) else shares


def uncharted(field: Field, u: Tensor) -> Tensor:
    return ((KNEE * u.abs().expm1()).copysign(u) if fades(field.model) else u) * _ranges(field, u)


def _ranges(field: Field, x: Tensor) -> Tensor:
    return field.scale.to(x).view(-1, *[1] * (x.ndim - 2), field.size)
