"""Makes solved actions differentiable by the parameters of a torch model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.action.results import Path
from torchscape.model.hamiltonian import hamiltonian_at
from torchscape.model.model import Model


def with_gradient(model: Model, paths: Sequence[Path | None], actions: Tensor) -> Tensor:
    """The same actions, with the derivative -integral of dH/d(parameter) dt attached.

    At a minimum the path's own movement changes nothing to first order, so the solver is not differentiated.
    """
    solved = [(row, path) for row, path in enumerate(paths) if path is not None]
    if model.equations or not solved or not torch.is_grad_enabled():
        return actions
    first = solved[0][1]
    if not hamiltonian_at(model, first.x[:1], first.momentum[:1]).requires_grad:
        return actions
    x, p, weight = (torch.cat([getattr(path, name) for _, path in solved]) for name in ("x", "momentum", "weight"))
    owner = torch.cat([torch.full((len(path.t),), row, device=x.device) for row, path in solved])
    inside = weight > 0
    terms = -weight[inside] * hamiltonian_at(model, x[inside], p[inside])
    return actions.index_add(0, owner[inside].to(actions.device), (terms - terms.detach()).to(actions.device))
