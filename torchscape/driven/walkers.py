"""Ito walkers, or exact jumps, under a drive.

A launch takes one step of a mesh, as several equal steps of the usual integrator, each with parameters of its own.
What depends on time alone is then computed once for all walkers, and no step lies across a step of a signal.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.driven.drive import Drive
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS, VARIABLES, apply, ordered, parameter, slot, substitute, variable
from torchscape.expressions.numbers import inputs_of
from torchscape.kernels.torch_walk import compile_walk
from torchscape.kernels.walk import NOISE, Batch, Observables, Segment, WalkProgram
from torchscape.model.model import Model
from torchscape.sampling.cost import precision_for, speed_of
from torchscape.sampling.integrator import GILLESPIE, HEUN, ITO, Integrator
from torchscape.sampling.jumps import lattice

_NODES_IN_A_LAUNCH = 2000
# Sees the walkers (N, W) at each time of the mesh, and may return others in their place.
Watcher = Callable[[float, Tensor], Tensor | None]


class OutOfTime(Exception):
    """The time limit ended a run."""


class Walkers:
    """With a `pulsed` parameter, each walker has two more rows: a value for it, and the time until which that holds."""

    def __init__(self, drive: Drive, seed: int, device: torch.device, pulsed: str | None = None) -> None:
        self.drive, self.seed, self.device, self._pulsed = drive, seed, device, pulsed
        model = _with_free_exponents(drive.at(drive.end), set(drive.columns))
        scheme = GILLESPIE if model.noise == "jumps" else HEUN
        self.integrator = Integrator(model, ITO, scheme, model.nonnegative)
        step = self.integrator.step
        fitting = _NODES_IN_A_LAUNCH // len(ordered(step)) if isinstance(step, tuple) and scheme == HEUN else 1
        self.steps = next(count for count in (16, 8, 4, 2, 1) if count <= max(1, fitting))  # in a launch
        self._program = functools.cache(self._build)
        self._precision = functools.cache(functools.partial(precision_for, self.integrator, model.bounds.mean(1)[None]))

    def seconds(self, eps: float, mesh: np.ndarray, x: Tensor) -> float:
        """The nominal time that one walker near the points x takes."""
        count = (len(mesh) - 1) * self.steps
        dt = self.drive.end / count
        return count * speed_of(self.integrator, self.device, self._precision(eps, dt), x, eps, dt).step

    def run(
        self, x: Tensor, eps: float, mesh: np.ndarray, stream: int, watch: Watcher | None = None, doubled: bool = False
    ) -> Tensor:
        """Where walkers (N, W) end. If `doubled`, they follow the Brownian paths of a run on the halved mesh."""
        drive, model, lengths = self.drive, self.integrator.model, np.diff(mesh)[:, None] / self.steps
        # In single precision, a late time is too coarse for a short step.
        dtype = self._precision(eps, float(lengths.mean())) if len(mesh) * self.steps < 10**5 else torch.float64
        program = self._program(dtype, doubled)
        walk, times = compile_walk(program, self.device), mesh[:-1, None] + lengths * (np.arange(self.steps) + 0.5)
        signals = np.column_stack([times.ravel(), drive.values(times.ravel())]).reshape(len(times), -1)
        rows = torch.from_numpy(np.column_stack([lengths, signals])).to(self.device)
        parameters = torch.cat([rows.new_tensor([*model.parameters.values(), eps]), rows[0]])
        spacing = eps * rows.new_tensor(lattice(model))[:, None] if self.integrator.exact else None

        def placed(x: Tensor, counted: bool = False) -> tuple[Batch, Tensor]:
            batch = Batch.blank(program, len(x), 0, 0, x.shape[1], self.device)
            live = batch.x[:, : batch.count].copy_(x)
            if counted and spacing is not None:
                live[: model.size] = (live[: model.size] / spacing).round() * spacing
            batch.x[:, batch.count :] = live[:, :1]
            return batch, live

        batch, x = placed(x, True)
        for k, time in enumerate(mesh.tolist()):
            if reset := drive.resets.get(time):
                x[: model.size] = Evaluator(reset)({VARIABLES: x.T}).T
                batch, x = placed(x, True)
            if watch and (others := watch(time, x)) is not None:
                batch, x = placed(others)
            if deadline.expired():
                raise OutOfTime
            if k < len(rows):
                parameters[-rows.shape[1] :] = rows[k]
                walk(batch, parameters, Segment(self.seed, stream, k, 1, 1))
        return x

    def _build(self, dtype: torch.dtype, doubled: bool) -> WalkProgram:
        """Its parameters are the model's, eps and dt, and then the time and the signals for each step."""
        integrator, size, first = self.integrator, self.drive.model.size, len(self.drive.model.parameters) + 2
        if not isinstance(step := integrator.step, tuple):

            def called(parameters: Tensor, x: Tensor, z: Tensor) -> Tensor:
                now = Integrator(self.drive.at(float(parameters[first])), ITO, HEUN, integrator.nonnegative)
                return (now.double_step if doubled else now.step)(parameters, x, z)  # type: ignore[operator]

            return WalkProgram(called, integrator.draws * (1 + doubled), Observables(), dtype)
        draws = integrator.draws if self.steps == 1 else size
        x, extra = [variable(i) for i in range(size)], [variable(size), variable(size + 1)] if self._pulsed else []
        for k in range(self.steps):
            time, *values = (
                parameter(first + k * (1 + len(self.drive.columns)) + c) for c in range(1 + len(self.drive.columns))
            )
            known = {variable(i): x[i] for i in range(size)}
            for name, j, value in zip(self.drive.signals, self.drive.columns, values, strict=True):
                pulsed = name == self._pulsed
                known[parameter(j)] = apply("where", apply("lt", time, extra[1]), extra[0], value) if pulsed else value
            for i in range(draws):
                pair = slot(NOISE, 2 * k * draws + i) + slot(NOISE, (2 * k + 1) * draws + i)
                known[slot(NOISE, i)] = pair * 0.5**0.5 if doubled else slot(NOISE, k * draws + i)
            x = substitute(step, known)
        moved = (*x[:size], *extra, *x[size:])
        return WalkProgram(moved, draws * self.steps * (1 + doubled), Observables(), dtype, integrator.exact)


def _with_free_exponents(model: Model, driven: set[int]) -> Model:
    """The integrator would write the value of a parameter that is an exponent into its kernel."""
    while model.equations:
        powers = [node for node in ordered(model.equations.roots) if node.op == "pow" and node.args[1].op != "const"]
        powers = [node for node in powers if driven & inputs_of([node.args[1]], PARAMETERS)]
        if not powers:
            break
        plain = {node: apply("exp", node.args[1] * apply("log", node.args[0])) for node in powers}
        model = model.replaced(equations=model.equations.substituted(plain))
    return model
