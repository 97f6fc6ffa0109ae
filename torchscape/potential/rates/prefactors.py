"""The widths of the wells, and the factors before exp(-barrier / eps) in the A-type rates."""

import math
from dataclasses import replace

import numpy as np

from torchscape.action.boundaries import extinct
from torchscape.action.results import RELAYED, Barrier
from torchscape.common import deadline
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.kernels.field import Field
from torchscape.potential.rates import hessians

MOST_VARIABLES_FOR_WIDTHS = 500  # Hessians are dense, and cost N^3


def with_prefactors(
    field: Field, points: FixedPoints, barriers: list[Barrier]
) -> tuple[dict[str, float], list[Barrier]]:
    """ln det(H)^(-1/2) of each stable point that has a Hessian H, and the barriers with their prefactors."""
    if field.size > MOST_VARIABLES_FOR_WIDTHS:
        return {}, barriers
    hyperbolic = points.hyperbolic.tolist()
    rows = (row for row in points.stable if hyperbolic[row] and not deadline.overdue())
    found = {points.ids[row]: hessians.at_attractor(field, points.x[row]) for row in rows}
    wells = {name: covariance for name, covariance in found.items() if covariance is not None}
    widths = {name: float(np.linalg.slogdet(covariance)[1]) / 2 for name, covariance in wells.items()}
    leading = points.eigenvalues[:, 0].real.tolist()
    growth = {name: rate for name, rate, usable in zip(points.ids, leading, hyperbolic, strict=True) if usable}

    result = list(barriers)
    for row, barrier in enumerate(barriers):
        if deadline.overdue():
            break
        if barrier.path and barrier.status != RELAYED and barrier.source in wells and barrier.saddle in growth:
            # Where a species dies out, the momentum does not vanish at the gate, and phi is not quadratic.
            covariance = None if extinct(field, barrier.path.x[-1]).any() else hessians.at_saddle(field, barrier.path)
            sign, log_size = (0, 0) if covariance is None else np.linalg.slogdet(covariance)
            if sign < 0:
                factor = math.log(growth[barrier.saddle] / (2 * math.pi)) + float(log_size) / 2 - widths[barrier.source]
                result[row] = replace(barrier, log_prefactor=factor)
    volume = float(field.scale.log().sum())
    return {name: width + volume for name, width in widths.items()}, result
