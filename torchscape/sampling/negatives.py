"""Walkers below zero, in variables that look like concentrations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.common.text import listed
from torchscape.model.model import Model

_NOTABLE = 0.01


def floored(model: Model, nonnegative: bool) -> tuple[int, ...]:
    """The variables whose range starts at zero, where nothing keeps the walkers above it."""
    at_zero = (model.bounds[:, 0] == 0) & (model.period == 0)
    return () if nonnegative else tuple(at_zero.nonzero()[:, 0].tolist())


def below_zero(
    eps: Sequence[float], x: Tensor, weights: Tensor, variables: Sequence[str], watched: Sequence[int]
) -> list[str]:
    """A note on how many of the walkers (E, M, N), with weights (E, M), are negative in a watched variable."""
    negative, weights = (x < 0)[..., list(watched)], weights / weights.sum(1, keepdim=True)
    shares = (weights * negative.any(2)).sum(1).tolist()
    found = [f"{share:.0%} at eps = {level:g}" for level, share in zip(eps, shares, strict=True) if share >= _NOTABLE]
    if not found:
        return []
    each = torch.stack([(weights * one).sum(1) for one in negative.unbind(2)], 1).nan_to_num(0).amax(0)
    names = [variables[watched[i]] for i in each.argsort(descending=True, stable=True) if each[i] > 0.1 * each.max()]
    return [
        f"Walkers go below zero in {listed(names)}, where the range starts: {listed(found)}. If these are "
        "concentrations, write `nonnegative = true` at the top of the model file, or pass it to Model, so that walkers "
        "are reflected at zero; or give them noise that vanishes there, from [reactions] or [diffusion]. Either can "
        "change the shares and times severalfold."
    ]
