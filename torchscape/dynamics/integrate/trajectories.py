"""A batch of trajectories, each with its own time and step, that turns implicit when the model proves stiff."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate.steppers import Step, explicit_step, implicit_step


class Integration:
    """`rows` says which of the starting points are still followed; `x`, `drift`, `t` and `h` hold only those.

    With `lockstep`, all take the same steps, so that they can be compared at equal times.
    """

    def __init__(self, box: Box, x: Tensor, tolerance: float, *, stiff: bool = False, lockstep: bool = False) -> None:
        self.box, self.tolerance, self.stiff, self.lockstep = box, tolerance, stiff, lockstep
        self.x, self.drift = x, box.drift(x)
        self.rows = torch.arange(len(x), device=x.device)
        self.t = x.new_zeros((len(x), 1))
        self.h = self._first_step()
        self.steps = 0
        self._held_back = 0.0

    def __len__(self) -> int:
        return len(self.x)

    @property
    def method(self) -> Callable[[Box, Tensor, Tensor, Tensor], Step]:
        return implicit_step if self.stiff else explicit_step

    def keep(self, mask: Tensor) -> None:
        kept = mask.nonzero()[:, 0]
        self.rows, self.x, self.drift, self.t, self.h = (
            v[kept] for v in (self.rows, self.x, self.drift, self.t, self.h)
        )

    def step(self, until: Tensor | None = None) -> None:
        """Try one step on each trajectory, not past its time in `until`. One that fails stays where it is."""
        h = self.h if until is None else torch.minimum(self.h, until - self.t).clamp_min_(1e-200)
        h = h.amin(0, keepdim=True).expand_as(h) if self.lockstep else h
        step = self.method(self.box, self.x, self.drift, h)
        magnitude = self.box.magnitude(step.x)
        error = (step.error / magnitude).abs_().amax(1, keepdim=True)
        moved = ((step.x - self.x) / magnitude).abs_().amax(1, keepdim=True)
        # The error must be small beside the move too, or a long implicit step could settle on an unstable point.
        allowed = moved.mul_(0.01).clamp_(min(1e-11, self.tolerance), self.tolerance)
        ratio = (error / allowed).add_(step.drift.sum(1, keepdim=True), alpha=1e-300).abs_().nan_to_num_(1e9)
        accepted = (ratio.max() if self.lockstep else ratio) <= 1
        x = step.x
        if self.box.nonnegative:
            # Reflect an overshoot: exactly zero would be a face that the flow cannot leave.
            x = torch.where(x > -self.tolerance * magnitude, x.abs(), x)
        self.x = torch.where(accepted, x, self.x)
        self.drift = torch.where(accepted, step.drift, self.drift)
        self.t = torch.where(accepted, self.t + h, self.t)
        self.h = ratio.pow_(-0.25 if self.stiff else -0.2).mul_(0.85).clamp_(0.1, 6).mul_(h).clamp_max_(1e100)
        self.steps += 1
        if step.probe and self.steps % 4 == 0:
            self._watch_stiffness(h, *(part / magnitude for part in step.probe))

    def _first_step(self) -> Tensor:
        magnitude = self.box.magnitude(self.x)
        h = 1e-6 / (self.drift / magnitude).abs_().amax(1, keepdim=True).clamp_min_(1e-100)
        change = self.box.drift(torch.addcmul(self.x, h, self.drift)) - self.drift
        bend = (change / magnitude).abs_().amax(1, keepdim=True) * h / 1e-6
        return (0.1 * h / bend.clamp_min_(1e-6)).nan_to_num_(1e-12)

    def _watch_stiffness(self, h: Tensor, apart: Tensor, change: Tensor) -> None:
        """Turn implicit once stability has limited about as many steps as a few implicit ones would cost."""
        limited = h[:, 0] * change.norm(dim=1) > 2 * apart.norm(dim=1)
        self._held_back += 4 * int(limited.sum()) / len(self)
        self.stiff = self._held_back > 10 + self.box.size
