"""Makes solved actions differentiable by the parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.action.results import Path
from torchscape.kernels.variations import Variations


def with_gradient(variations: Variations, paths: Sequence[Path | None], actions: Tensor) -> Tensor:
    """The same actions, with the derivative -integral of dH/d(parameter) dt attached.

    At a minimum the path's own movement changes nothing to first order. Nor does that of an end at a fixed point,
    where the momentum vanishes.
    """
    solved = [(row, path) for row, path in enumerate(paths) if path is not None]
    if not solved or not variations.tracked:
        return actions
    x, p, weight = (torch.cat([getattr(path, name) for _, path in solved]) for name in ("x", "momentum", "weight"))
    owner = torch.cat([torch.full((len(path.t),), row, device=x.device) for row, path in solved])
    inside = weight > 0
    terms = -weight[inside] * variations.hamiltonian(x[inside], p[inside])
    return actions.index_add(0, owner[inside].to(actions.device), terms.to(actions.device))
