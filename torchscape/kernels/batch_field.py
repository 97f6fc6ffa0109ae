"""The fields of many parameter sets as one, so that their points share each launch."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchscape.common.devices import moved
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.program import Sets


class BatchField(EquationField):
    """Each of B items belongs to one of S sets, and has its parameters and its box.

    Points are (B, N), or (..., B, K, N) with several for each item. `low`, `high` and `scale` are (B, N). `model`
    gives only the structure, which all sets share: its own values and box mean nothing.
    """

    owner: Tensor

    def __init__(self, shared: EquationField, values: Tensor, boxes: Tensor, owner: Tensor | None = None) -> None:
        """From the values (S, P) and the bounds (S, N, 2) of the sets. By default there is one item for each."""
        vars(self).update(vars(shared))
        self._alone = dict[int, EquationField]()
        owner = torch.arange(len(values), device=values.device) if owner is None else owner
        self.parameters, self.boxes, self.owner = moved((values.contiguous(), boxes, owner), self.device)
        self._forget_ranges()

    @classmethod
    def of(cls, fields: Sequence[EquationField]) -> Self:
        """With one item for each of these fields of the same equations."""
        values, boxes = zip(*((field.parameters, field.model.bounds) for field in fields), strict=True)
        batch = cls(fields[0], torch.stack(values), torch.stack(boxes))
        batch._alone |= enumerate(fields)
        return batch

    def _forget_ranges(self) -> None:
        for name in ("low", "high", "scale"):
            vars(self).pop(name, None)

    @functools.cached_property
    def low(self) -> Tensor:  # type: ignore[override]
        return self.boxes[..., 0].index_select(0, self.owner)

    @functools.cached_property
    def high(self) -> Tensor:  # type: ignore[override]
        return self.boxes[..., 1].index_select(0, self.owner)

    @functools.cached_property
    def scale(self) -> Tensor:  # type: ignore[override]
        return self.high - self.low

    def __getitem__(self, items: Tensor | slice) -> Self:
        part = copy.copy(self)
        part.owner = self.owner[items]
        part._forget_ranges()
        return part

    def alone(self, item: int) -> EquationField:
        number = int(self.owner[item])
        if number not in self._alone:
            values = dict(zip(self.model.parameters, self.parameters[number].tolist(), strict=True))
            model = self.model.replaced(parameters=values, bounds=self.boxes[number].cpu())
            self._alone[number] = EquationField(model, self.device, self._build, self._kernels)
        return self._alone[number]

    def with_sets(self, other: EquationField) -> EquationField:
        further = other.parameters[self.parameters.shape[1] :].to(self.device).expand(len(self.parameters), -1)
        return BatchField(other, torch.cat([self.parameters, further], 1), self.boxes, self.owner)

    def parameters_for(self, shape: Sequence[int]) -> Sets:
        owner = self.owner if len(shape) == 1 else self.owner[:, None]
        # Broadcasting would let one point pass for those of all the items.
        if shape[-owner.ndim] != len(owner):
            raise TypeError(f"Points of the shape {tuple(shape)} do not fit a batch of {len(owner)} items.")
        return Sets(self.parameters, owner.expand(shape).contiguous().view(-1))

    def species(self, x: Tensor) -> Tensor:
        return self._run("species", x)[0] if self.model.equations and self.model.equations.species else x
