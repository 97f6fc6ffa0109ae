"""Moves the edges of a path's elements to where they are needed, which splitting alone cannot undo."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscape.action.mesh import DEGREE, TO_POWERS, Mesh, by_element, contract, interpolate, node_positions
from torchscape.action.system import System

_KEPT = 0.3  # the weight of the old spacing in a new one, so that a rest keeps some elements


def respaced(system: System, mesh: Mesh, elements: int, local: Tensor | None = None) -> Mesh:
    """One path on elements that share its bends evenly, and in part its `local` errors (1, E)."""
    nodes, h = by_element(mesh.x)[:, 0], mesh.h[0]
    powers = contract(h.new_tensor(TO_POWERS), nodes - nodes[0])
    extent = (mesh.x[0].amax(0) - mesh.x[0].amin(0)) / system.field.scale
    unit = extent.clamp_min(0.05 * extent.max()) * system.field.scale
    bends = (powers[-1] / unit).norm(dim=1) ** (1 / DEGREE)
    errors = 0 * h if local is None else local[0] ** (1 / (2 * DEGREE))
    need = (bends / bends.sum()).nan_to_num(0) + (errors / errors.sum()).nan_to_num(0) + _KEPT / len(h)
    marks, times = pad(need.cumsum(0), (1, 0))[None], pad(h.cumsum(0), (1, 0))
    shares = torch.linspace(0, 1, elements + 1, dtype=h.dtype, device=h.device)
    edges = interpolate(marks, times[None, :, None], marks[:, -1:] * shares)[..., 0]
    at = node_positions(edges)[0]
    parent = (torch.searchsorted(times, at) - 1).clamp(0, len(h) - 1)
    within = torch.linalg.vander((at - times[parent]) / h[parent], N=DEGREE + 1)
    x = nodes[0, parent] + (within.T[..., None] * powers[:, parent]).sum(0)
    x[0], x[-1] = mesh.x[0, 0], mesh.x[0, -1]
    return Mesh(x[None], edges.diff())
