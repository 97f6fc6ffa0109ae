"""The faces of the domain that absorb: sets of species that nothing makes once all of them are gone."""

import torch
from torch import Tensor

from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import Expr
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.checks import sample
from torchscape.model.model import Model

_ABSENT = 1e-12  # of a species' range
_SILENT = 1e-12  # of its usual drift or noise
_ENTRIES = 2**22  # of full diffusion matrices, held at once


class Faces:
    """Of the variables, and of the species that conservation laws give. Each of these is `weights @ x + offset`."""

    def __init__(self, model: Model) -> None:
        self._model, self._inside = model, sample(model)
        self._names, self._weights = list(model.variables), torch.ones_like(model.scale).diag()
        self._offset = model.bounds.new_zeros(model.size)
        if not model.diagonal_noise:
            self._inside = self._inside[: max(8, _ENTRIES // model.size**2)]
        for name, entry in (model.equations and model.equations.species or {}).items():
            if name not in model.variables and name not in model.defaults.get("auxiliary", ()):
                self._add(name, entry)
        self._range = self._weights.abs() @ model.scale
        self._usual = self._motion(self._inside).median(1).values[:, None]

    def absent(self, x: Tensor) -> set[str]:
        """The species that are zero at all of the points (K, N)."""
        return self._named(self._absent(x))

    def lost(self, x: Tensor) -> set[str]:
        """Those of them that can never return: the largest set that no reaction changes while all of it is absent.

        It is not enough that nothing makes a species at the points, since noise moves the others all over the face.
        """
        gone = self._absent(x)
        while gone.any():
            weights, offset = self._weights[gone], self._offset[gone]
            face = self._inside - (self._inside @ weights.T + offset) @ torch.linalg.pinv(weights).T
            face = face.where(~gone[: self._model.size], 0)
            made = gone & (self._motion(face) > _SILENT * self._usual).flatten(0, 1).any(0)
            if not made.any():
                break
            gone = gone & ~made
        return self._named(gone)

    def _add(self, name: str, entry: Expr) -> None:
        slopes, values = gradient(entry), self._model.parameters.values()
        if slopes and not inputs_of(slopes.values()):
            offset, *weights = values_at([entry, *slopes.values()], values, [0] * self._model.size).tolist()
            row = self._weights.new_zeros((1, self._model.size))
            row[0, list(slopes)] = row.new_tensor(weights)
            self._names.append(name)
            self._weights = torch.cat([self._weights, row])
            self._offset = torch.cat([self._offset, row.new_tensor([offset])])

    def _absent(self, x: Tensor) -> Tensor:
        return ((x.to(self._weights) @ self._weights.T + self._offset).abs() <= _ABSENT * self._range).all(0)

    def _named(self, chosen: Tensor) -> set[str]:
        return {name for name, yes in zip(self._names, chosen.tolist(), strict=True) if yes}

    @torch.no_grad()
    def _motion(self, x: Tensor) -> Tensor:
        """(2, K, species): the sizes of the drift and of the noise. The latter sums the rates of all reactions."""
        model, weights = self._model, self._weights
        if model.diagonal_noise:
            noise = model.diffusion_diagonal(x).nan_to_num(0) @ weights.T.square()
        else:
            noise = (weights @ model.diffusion(x).nan_to_num(0) * weights).sum(-1)
        return torch.stack([model.drift(x).nan_to_num(0) @ weights.T, noise]).abs()
