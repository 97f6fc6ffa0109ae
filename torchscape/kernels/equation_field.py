"""The field of an equation model: sparse symbolic derivatives, run as generated kernels."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.common.devices import moved
from torchscape.expressions.calculus import gradient, jacobian
from torchscape.expressions.graph import VARIABLES, ZERO
from torchscape.kernels.field import Field
from torchscape.kernels.program import Kernel, Output, Program, Sets
from torchscape.model.equations import Equations
from torchscape.model.hamiltonian import MOMENTA, hamiltonian, jump_rates
from torchscape.model.model import Model

_building = threading.RLock()  # a second thread waits for the kernel that the first is compiling


def program_for(equations: Equations, task: str) -> Program:
    size = len(equations.drift)
    points, phase = {VARIABLES: size}, {VARIABLES: size, MOMENTA: size}
    noise = equations.diffusion
    if task == "drift":
        return Program(points, (Output.vector(equations.drift, size),))
    if task == "jacobian":
        return Program(points, (Output.matrix(jacobian(equations.drift), size),))
    if task == "diagonal noise":
        return Program(points, (Output.vector({i: entry for (i, _), entry in noise.items()}, size),))
    if task == "full noise":
        return Program(points, (Output.matrix(noise | {(j, i): entry for (i, j), entry in noise.items()}, size),))
    if task == "species":
        species = list((equations.species or {}).values())
        return Program(points, (Output.vector(species, len(species)),))
    if task == "jumps":
        rates = jump_rates(equations)
        steps = {r * size + i: v for r, jump in enumerate(equations.jumps or ()) for i, v in jump.change.items()}
        return Program(points, (Output.vector(rates, len(rates)), Output((len(rates), size), steps)))
    force = gradient(hamiltonian(equations))
    if task == "force":
        return Program(phase, (Output.vector(force, size),))
    velocity = gradient(hamiltonian(equations), MOMENTA)
    mixed = jacobian([velocity.get(i, ZERO) for i in range(size)])
    lower = {(i, j): entry for i, row in force.items() for j, entry in gradient(row).items() if j <= i}
    second = lower | {(j, i): entry for (i, j), entry in lower.items()}
    return Program(phase, (Output.matrix(mixed, size), Output.matrix(second, size)))


class EquationField(Field):
    """`kernels` is shared by all fields on the same equations; each kernel is compiled when it is first needed."""

    def __init__(
        self, model: Model, device: torch.device, build: Callable[[Program], Kernel], kernels: dict[Hashable, Kernel]
    ) -> None:
        super().__init__(model, device)
        self.parameters = moved(torch.tensor([*model.parameters.values()], dtype=torch.float64, device=CPU), device)
        self._build, self._kernels = build, kernels

    def compiled(self, key: Hashable, build: Callable[[Equations], Kernel]) -> Kernel:
        if key not in self._kernels:
            assert self.model.equations
            with _building:
                self._kernels[key] = self._kernels.get(key) or build(self.model.equations)
        return self._kernels[key]

    def kernel(self, task: str, program: Callable[[Equations, str], Program] = program_for) -> Kernel:
        return self.compiled(task, lambda equations: self._build(program(equations, task)))

    def parameters_for(self, shape: Sequence[int]) -> Tensor | Sets:
        """What a kernel takes for rows that are an array of this shape, flattened."""
        return self.parameters

    def with_sets(self, other: EquationField) -> EquationField:
        """The field of a variant of the model, or on another device, for the same items. It may add parameters."""
        return other

    def _run(self, task: str, *inputs: Tensor) -> list[Tensor]:
        batch = inputs[0].shape[:-1]
        parameters = self.parameters_for(batch)
        if len(batch) == 1:
            return self.kernel(task)(parameters, *inputs)
        outputs = self.kernel(task)(parameters, *(array.reshape(-1, self.size) for array in inputs))
        return [output.view(*batch, *output.shape[1:]) for output in outputs]

    def drift(self, x: Tensor) -> Tensor:
        return self._run("drift", x)[0]

    def jacobian(self, x: Tensor) -> Tensor:
        return self._run("jacobian", x)[0]

    def diffusion(self, x: Tensor) -> Tensor:
        return self._run("diagonal noise" if self.model.diagonal_noise else "full noise", x)[0]

    def jumps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rates, changes = self._run("jumps", x)
        return rates, changes

    def force(self, x: Tensor, p: Tensor) -> Tensor:
        return self._run("force", x, p)[0]

    def curvature(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        mixed, second = self._run("curvature", x, p)
        return mixed, second
