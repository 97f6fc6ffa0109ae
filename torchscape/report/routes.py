"""Views of a landscape that figures and tables share: routes between states, and what differs between them."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torchscape.action.results import Barrier, Route
from torchscape.action.routes.search import ENOUGH_HITS
from torchscape.dynamics.basins import basin_of
from torchscape.kernels.select import field_for
from torchscape.potential.result import Landscape
from torchscape.potential.sensitivity import Sensitivities
from torchscape.report.style import array
from torchscape.storage.folder import open_sensitivities

_APART = 0.15  # of the extent of the cheapest route


def widths(land: Landscape) -> np.ndarray:
    assert land.bounds is not None
    return array(land.bounds[:, 1] - land.bounds[:, 0])


def distance_along(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The length covered at each point of a path, with each variable in units of its range."""
    return np.concatenate([[0], np.linalg.norm(np.diff(x, axis=0) / scale, axis=1).cumsum()])


def evenly(x: np.ndarray, scale: np.ndarray, count: int) -> np.ndarray:
    """The rows of at most `count` points that are spread evenly along a path, both ends among them."""
    covered = distance_along(x, scale)
    rows = np.searchsorted(covered, np.linspace(0, covered[-1], count)[:-1])
    return np.unique([*rows, len(x) - 1])


def descent(land: Landscape, barrier: Barrier) -> np.ndarray | None:
    """The flow from a barrier's saddle down to its target."""
    branches = land.skeleton.branches if land.skeleton else ()
    found = [branch for branch in branches if (branch.saddle, branch.attractor) == (barrier.saddle, barrier.target)]
    if not found or barrier.target is None:
        return None
    x = found[0].x
    if land.model and barrier.path:  # the path may have reached a copy of the gate, whole turns away
        x = x + (land.model.wrap(x[0], around=barrier.path.x[-1].to(x)) - x[0])
    return array(x)


def easiest(land: Landscape) -> dict[tuple[str, str], Barrier]:
    """The lowest barrier from each state to each other one, lowest first."""
    lowest: dict[tuple[str, str], Barrier] = {}
    for barrier in sorted((b for b in land.barriers if math.isfinite(b.action)), key=lambda b: b.action):
        if barrier.target is not None and barrier.target != barrier.source:
            lowest.setdefault((barrier.source, barrier.target), barrier)
    return lowest


def distinct_routes(land: Landscape, barrier: Barrier) -> list[Route]:
    """The cheapest route, and the others that are ways of their own.

    Such a one was met by several candidates, keeps well away from the cheaper ones somewhere, and goes straight to the
    gate: it neither visits the gate early, nor strays into another basin and comes back.
    """
    kept, scale = list(barrier.alternatives[:1]), widths(land)
    for route in (route for route in barrier.alternatives[1:] if route.hits >= ENOUGH_HITS):
        own, *others = (_dense(array(each.x) / scale) for each in (route, *kept))
        apart = _APART * np.linalg.norm(np.ptp(others[0], axis=0))
        left = np.linalg.norm(own - own[-1], axis=1)
        returns = ((np.minimum.accumulate(left) < apart) & (left > np.minimum.accumulate(left) + apart / 3)).any()
        if (
            not returns
            and all(cdist(own, x).min(1).max() > apart for x in others)
            and not _strays(land, barrier, route)
        ):
            kept.append(route)
    return kept


def _dense(x: np.ndarray) -> np.ndarray:
    return np.concatenate([np.linspace(x[:-1], x[1:], 4, endpoint=False, axis=1).reshape(-1, x.shape[1]), x[-1:]])


def _strays(land: Landscape, barrier: Barrier, route: Route) -> bool:
    if not (land.model and land.skeleton):
        return False
    # The last stretch may run along the edge of the basin.
    basins = basin_of(field_for(land.model, land.device), land.skeleton, route.x[:-3].double())
    own = [number for number, state in enumerate(land.states) if state.id in (barrier.source, *barrier.via)]
    return not bool(torch.isin(basins, basins.new_tensor(own)).all())


def summits(land: Landscape) -> list[tuple[float, Barrier]]:
    """The potential at the top of each barrier, as reached from its source, where that is known; lowest first."""
    potential = {state.id: state.potential for state in land.states}
    tops = [(base + b.action, b) for b in land.barriers if (base := potential[b.source]) is not None]
    return sorted((top for top in tops if math.isfinite(top[0])), key=lambda top: top[0])


def saved_sensitivities(land: Landscape) -> Sensitivities | None:
    """Worked out from the stored paths, or read from the folder where the model is code that was not given."""
    if not land.barriers or land.skeleton is None:
        return None
    slopes = land.sensitivities() if land.model else open_sensitivities(land.folder) if land.folder else None
    return slopes if slopes and slopes.parameters else None


def state_levels(land: Landscape) -> np.ndarray:
    """(A, species) values in each state; the mean over time for a cycle."""
    return array(land.expand(torch.stack([state.x for state in land.states if state.x is not None])))


def most_changed(land: Landscape, levels: np.ndarray, most: int, least: float = 1e-6) -> np.ndarray:
    """The species that differ most between rows of `levels`, for their range, down to `least` of the largest."""
    ranges = dict(zip(land.variables, widths(land), strict=True))
    scale = [ranges.get(name) or size or 1 for name, size in zip(land.species, np.abs(levels).max(0), strict=True)]
    change = (np.ptp(levels, axis=0) / scale).round(9)
    order = np.argsort(-change, kind="stable")[:most]
    return order[change[order] > least * change.max()]
