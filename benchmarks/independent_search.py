"""A search for routes that shares no start and no optimiser with torchscape's: Adam on polylines through waypoints."""

import numpy as np
import torch

import torchscape as ts
from torchscape.kernels.select import field_for

_POLYLINES, _KEPT, _NODES, _ROUNDS, _STEPS = 32, 8, 33, 14, 30


def _evenly(x: np.ndarray, nodes: int) -> np.ndarray:
    distance = np.pad(np.linalg.norm(np.diff(x, axis=1), axis=2).cumsum(1), ((0, 0), (1, 0)))
    marks = distance[:, -1:] * np.linspace(0, 1, nodes)
    upper = (marks[:, :, None] > distance[:, None, :-1]).sum(2).clip(1)
    low, high = (np.take_along_axis(distance, index, 1) for index in (upper - 1, upper))
    a, b = (np.take_along_axis(x, index[..., None], 1) for index in (upper - 1, upper))
    return a + (b - a) * ((marks - low) / np.maximum(high - low, 1e-300))[..., None]


def polyline_actions(model: ts.Model, x: torch.Tensor, pieces: int) -> torch.Tensor:
    """For a diagonal D. Each is an upper bound of the least action between its ends."""
    step = x.diff(dim=1)[:, :, None]
    places = x[:, :-1, None] + step * ((torch.arange(pieces) + 0.5) / pieces)[:, None]
    spread = model.diffusion_diagonal(places).sqrt()
    step, drift = step / spread, model.drift(places) / spread
    return (step.norm(dim=3) * drift.norm(dim=3) - (step * drift).sum(3)).sum((1, 2)) / (2 * pieces)


def upper_bounds(model: ts.Model, start: np.ndarray, end: np.ndarray, seed: int) -> np.ndarray:
    """The cheapest polyline found for each pair of ends (B, N), in a network whose variables lie from 0 to 1."""
    random, field, (pairs, size) = np.random.default_rng(seed), field_for(model, torch.device("cpu")), start.shape
    # Two waypoints on the line, at each of which about two genes are switched fully on or off.
    corners = start[:, None, None] + (end - start)[:, None, None] * np.linspace(0, 1, 4)[:, None]
    corners = np.repeat(corners, _POLYLINES, 1)
    switched = random.random((pairs, _POLYLINES, 2, size)) < 2 / size
    corners[:, :, 1:3] = np.where(switched, random.random(switched.shape) < 0.5, corners[:, :, 1:3])
    x = torch.from_numpy(_evenly(corners.reshape(-1, 4, size), _NODES))
    for turn in range(_ROUNDS):
        optimizer = torch.optim.Adam([x], lr=0.03 * 0.72**turn, fused=True)
        for _ in range(_STEPS):
            step, middle = x.diff(dim=1), (x[:, 1:] + x[:, :-1]) / 2
            drift = field.drift(middle)
            duration = step.norm(dim=2, keepdim=True) / drift.norm(dim=2, keepdim=True).clamp_min(1e-12)
            momentum = (step / duration - drift) / 2
            force = field.force(middle, momentum) * duration / 2
            inner = momentum[:, :-1] - momentum[:, 1:] - force[:, :-1] - force[:, 1:]
            x.grad = torch.nn.functional.pad(inner.nan_to_num(0), (0, 0, 1, 1))
            optimizer.step()
        x = torch.from_numpy(_evenly(x.clamp_min(0).numpy(), _NODES if turn < _ROUNDS - 3 else 2 * _NODES))
        if turn == 5:
            best = polyline_actions(model, x, 2).view(pairs, -1).argsort(1)[:, :_KEPT]
            x = x.unflatten(0, (pairs, -1)).take_along_dim(best[..., None, None], 1).flatten(0, 1)
    return polyline_actions(model, x, 16).view(pairs, -1).amin(1).numpy()
