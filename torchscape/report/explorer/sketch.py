"""A quick map of the potential of one or two variables, by Dijkstra's search over the straight steps of a grid."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from torchscape.kernels.select import field_for
from torchscape.potential.projection.known_paths import heights
from torchscape.report.plane import Plane, landmarks, window
from torchscape.report.potential_map import PotentialMap, ticks_on
from torchscape.report.routes import evenly, widths
from torchscape.report.style import array

_TICKS, _REACH = {1: 257, 2: 49}, 4  # the longest step, in cells along each axis
_SIMPSON = (1 / 6, 4 / 6, 1 / 6)


def can_sketch(plane: Plane) -> bool:
    """It takes a Langevin equation with noise in every direction, and no hidden variable."""
    model = plane.land.model
    if not (model and plane.whole and heights(plane.land)) or model.noise == "jumps":
        return False
    middle = model.bounds.mean(1) + 0.1 * model.scale
    return bool(torch.linalg.matrix_rank(model.diffusion(middle) / model.scale / model.scale[:, None]) == model.size)


def sketch(plane: Plane) -> PotentialMap:
    """The heights of the states, gates and paths are exact. Elsewhere they are too high, where the flow is stiff."""
    land, size = plane.land, len(plane.rows)
    assert land.model and land.skeleton
    marks = plane.project(landmarks(land))[: int((land.skeleton.points.index <= 1).sum())]
    ticks = ticks_on(plane, window(plane), _TICKS[size], marks)
    x = np.stack(np.meshgrid(*ticks, indexing="ij"), -1) @ plane.rows
    nodes, flat = np.arange(x[..., 0].size).reshape(x.shape[:-1]), x.reshape(-1, size)
    ends = []
    for step in itertools.product(range(-_REACH, _REACH + 1), repeat=size):
        if math.gcd(*step) == 1 and step > (0,) * size:
            sides = [tuple(slice(max(0, s * k), min(0, s * k) or None) for k in step) for s in (-1, 1)]
            ends.append([nodes[side].ravel() for side in sides])
    first, second = np.concatenate(ends, 1)
    forth, back = _actions(plane, flat[first], flat[second])
    edges = [(first, second, forth), (second, first, back)]
    for axis in np.flatnonzero(np.isclose(plane.period, [np.ptp(each) for each in ticks])):
        low, high = nodes.take(0, axis).ravel(), nodes.take(-1, axis).ravel()
        edges += [(low, high, np.zeros(len(low))), (high, low, np.zeros(len(low)))]
    # One more node leads to the grid from all the points whose potential is known.
    known, potentials = _known(plane)
    u = plane.project(known)
    near = nodes[tuple(np.abs(own[:, None] - each).argmin(1) for own, each in zip(u.T, ticks, strict=True))]
    start = np.full(nodes.size, np.inf)
    np.fmin.at(start, near, potentials + _actions(plane, u @ plane.rows, flat[near])[0])
    edges.append((np.full(nodes.size, nodes.size), nodes.ravel(), start))
    sources, targets, costs = map(np.concatenate, zip(*edges, strict=True))
    usable = np.isfinite(costs)
    graph = coo_array((costs[usable] + 1e-300, (sources[usable], targets[usable])), shape=(nodes.size + 1,) * 2)
    value = dijkstra(graph.tocsr(), indices=nodes.size)[:-1].reshape(len(ticks[0]), -1)
    outside = (array(land.expand(torch.from_numpy(flat))) < 0).any(1).reshape(value.shape) & land.model.nonnegative
    value = np.where(np.isfinite(value) & ~outside, value, np.nan)
    upward = ticks[1] if size > 1 else np.zeros(1)
    return PotentialMap(ticks[0], upward, value, outside, np.empty((0, 3)), None, plane.rows, plane.logs)


def _actions(plane: Plane, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of straight steps and of their reverses, each at its best speed: (|dx| |f| - dx . f) / 2, in the metric 1 / D."""
    assert plane.land.model
    field, step = field_for(plane.land.model, torch.device("cpu")), (end - start).T
    length, work = np.zeros((2, len(start)))
    for share, weight in zip((0, 0.5, 1), _SIMPSON, strict=True):
        x = torch.from_numpy(start + share * (end - start))
        f, noise = field.drift(x).numpy().T, field.dense_diffusion(x[:1] if field.model.constant_noise else x).numpy().T
        with np.errstate(all="ignore"):
            pulls = [_solved(noise, each) for each in (f, step)]
            length += weight * np.sqrt((f * pulls[0]).sum(0) * (step * pulls[1]).sum(0))
            work += weight * (f * pulls[1]).sum(0)
    return (length - work).clip(0) / 2, (length + work).clip(0) / 2


def _solved(noise: np.ndarray, vector: np.ndarray) -> np.ndarray:
    if len(vector) == 1:
        return vector / noise[0]
    (a, b), (_, d) = noise
    return np.stack([d * vector[0] - b * vector[1], a * vector[1] - b * vector[0]]) / (a * d - b * b)


def _known(plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Points (K, N) on attractors, gates and paths, each with a bound on its potential."""
    land, known, scale = plane.land, heights(plane.land), widths(plane.land)
    assert land.skeleton
    points, cycles = land.skeleton.points, (*land.skeleton.cycles, *land.skeleton.unstable_cycles)
    curves: list[Any] = [(name, x[None], 0) for name, x in zip(points.ids, array(points.x), strict=True)]
    curves += [(cycle.id, array(cycle.x), 0) for cycle in cycles]
    curves += [(b.source, array(b.path.x), array(b.path.action)) for b in land.barriers if b.path]
    parts = [
        (x[rows], (known[name] + np.zeros(len(x)) + spent)[rows])
        for name, x, spent in curves
        if name in known
        for rows in [evenly(x, scale, 200)]
    ]
    return np.concatenate([x for x, _ in parts]), np.concatenate([phi for _, phi in parts])
