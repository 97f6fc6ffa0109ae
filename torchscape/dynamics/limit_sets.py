"""The attractors found so far, and the following of trajectories that finds more."""

import torch
from torch import Tensor

from torchscape.dynamics.basins import ESCAPED, MOVING, RESTING, UNDEFINED, Fates, follow
from torchscape.dynamics.box import Box
from torchscape.dynamics.cycles import PeriodicOrbit, Shot, shoot
from torchscape.dynamics.integrate.variations import is_chaotic
from torchscape.dynamics.recurrence import Trajectory, extent, last_recurrence
from torchscape.dynamics.roots import Root, Roots
from torchscape.dynamics.starts import Sampler
from torchscape.dynamics.trapping import TrappingRegions, Tube

# Steps between looks for new attractors.
_STAGES = (48, 80, 128, 256, 512, 1024, 2048, 4096)
_QUICK = 4  # stages that are enough once the picture is known to be incomplete
_RECORDED_ENTRIES = 2**23
_WATCHED = 32
_CROWD = 48  # trajectories that the long stages follow


class LimitSets:
    """A trajectory's label is the position of its attractor in `attractors`."""

    def __init__(self, box: Box, sampler: Sampler) -> None:
        self.box, self.sampler = box, sampler
        self.roots, self.regions = Roots(box, sampler), TrappingRegions(box)
        self.attractors: list[Root | PeriodicOrbit] = []
        self.irregular: dict[str, Tensor] = {}  # motion that ends on neither a point nor a cycle: its kind, and where

    def search(self, starts: Tensor, reach: float = 1.0) -> list[Root]:
        """Look for fixed points from these starts, and return the new ones."""
        new = self.roots.search(starts, reach)
        if stable := [root for root in new if root.attracts and not root.neutral]:
            labels = list(range(len(self.attractors), len(self.attractors) + len(stable)))
            x, values = torch.stack([root.x for root in stable]), torch.stack([root.eigenvalues for root in stable])
            self.regions.add_points(labels, x, values)
            self.attractors += stable
        for root in new:
            if root.attracts and root.neutral:
                self.regions.add_ball(len(self.attractors), root.x, root.reach / 2)
                self.attractors.append(root)
        return new

    def settle(self, x: Tensor, *, tolerance: float = 1e-4, trace: bool = False, patient: bool = True) -> Fates:
        """Follow points to their fates, adding the attractors that they lead to.

        Args:
            trace: Follow them deep into the regions, and keep the trajectory of each.
            patient: Follow them for long, and note what those that never settle do.
        """
        label, x, stiff = torch.full((len(x),), MOVING, dtype=torch.long, device=x.device), x.clone(), False
        whole = [Trajectory(x.new_zeros(1), point[None]) for point in x.clone()] if trace else []
        rows = torch.arange(len(x), device=x.device)
        stages = _STAGES if patient and not self.irregular else _STAGES[:_QUICK]
        for stage, steps in enumerate(stages):
            watch = len(rows) if trace else min(_WATCHED, max(1, _RECORDED_ENTRIES // (steps * self.box.size)))
            accuracy = tolerance if stage < 2 else min(tolerance, 1e-6)
            depth = 0.02 if trace and stage < 3 else 1.0
            fates = follow(
                self.box, x[rows], self.regions, steps, tolerance=accuracy, depth=depth, stiff=stiff, watch=watch
            )
            stiff = fates.stiff
            for row, trajectory in zip(rows.tolist(), fates.trajectories, strict=True) if trace else ():
                whole[row] = whole[row].then(trajectory)
            if ((fates.label == MOVING) | (fates.label == RESTING)).any():
                self._explain(fates, stage, depth)
            label[rows], x[rows] = fates.label, fates.x
            resting = rows[fates.label == RESTING]
            rows = rows[(fates.label == MOVING) | (fates.label == RESTING)]
            if not len(rows):
                break
            if patient and self._give_up(fates, stage, stage == len(stages) - 1):
                break
            # Any noise would move a trajectory off a saddle that a symmetry has led it to.
            x[resting] = self.sampler.nudged(x[resting])
            if stage >= _QUICK and not trace:
                rows = rows[:_CROWD]
        if patient and (label == UNDEFINED).any():
            self.irregular.setdefault("undefined", x[label == UNDEFINED][0])
        return Fates(label, x, stiff, whole)

    def _explain(self, fates: Fates, stage: int, depth: float) -> None:
        """Look for what the open trajectories are approaching, and give them their labels where it is found."""
        label, unsettled = fates.label, (fates.label == MOVING) | (fates.label == RESTING)
        ends = fates.x[unsettled & (self.regions.find(fates.x) < 0)]
        if len(ends):
            self.search(ends[: max(4, self.box.batch // 64)][:64], reach=1e3)
            found = self.regions.find(fates.x, depth)
            label.copy_(torch.where(unsettled & (found >= 0), found, label))
        failures = 0
        for row in (label[: len(fates.trajectories)] == MOVING).nonzero()[:, 0].tolist():
            if failures == 2 or label[row] != MOVING:
                continue
            trajectory = fates.trajectories[row]
            if stage >= _QUICK and self._drifts_away(trajectory):
                label[row] = ESCAPED
                continue
            loop = last_recurrence(self.box, trajectory)
            if loop is None or loop.gap > (0.01 if stage < 3 else 0.1) or self.regions.find(trajectory.x[-1:]) >= 0:
                continue
            shot = shoot(self.box, loop, self.regions, fates.stiff)
            if shot.orbit:
                shot.label = len(self.attractors)
                self.regions.add_cycle(shot.label, shot.orbit.x, self.roots.x)
                self.attractors.append(shot.orbit)
            if shot.neutral:
                self.irregular.setdefault("neutral", loop.x)
                return
            failures += shot.label < 0
            if shot.label >= 0:
                label[row] = shot.label
                self._share(fates, shot)

    def _share(self, fates: Fates, shot: Shot) -> None:
        """Give a shot's label to the trajectories in its region, or among the laps that led there."""
        joined = self.regions.find(fates.x) == shot.label
        for curve, move in shot.laps:
            if move > 0.01:
                joined |= Tube(curve, extent(self.box, curve), move).holds(fates.x)
        fates.label.masked_fill_(joined & (fates.label == MOVING), shot.label)

    def _drifts_away(self, trajectory: Trajectory) -> bool:
        """Whether a trajectory is far outside and still getting further, as on a tilted washboard."""
        quarters = [float(part.max()) for part in self.box.excess(trajectory.x).chunk(4)]
        return quarters[-1] > 5 and all(b > 1.05 * a for a, b in zip(quarters, quarters[1:], strict=False))

    def _give_up(self, fates: Fates, stage: int, last: bool) -> bool:
        """Name what the trajectories that are still open do, once more steps are unlikely to change it."""
        if self.irregular:
            return stage >= _QUICK - 1
        moving = (fates.label[: len(fates.trajectories)] == MOVING).nonzero()[:, 0].tolist()
        if moving:
            trajectory = fates.trajectories[moving[0]]
            swing = ((trajectory.x.amax(0) - trajectory.x.amin(0)) / self.box.magnitude(trajectory.x[-1])).max()
            if stage > _QUICK and swing > 1e-2 and is_chaotic(self.box, trajectory, fates.stiff):
                self.irregular["chaos"] = trajectory.x[-1]
            elif last:
                kind = "stuck" if swing < 1e-2 else "torus" if last_recurrence(self.box, trajectory) else "restless"
                self.irregular[kind] = trajectory.x[-1]
        elif last or stage >= _QUICK and not (fates.label == MOVING).any():
            end = fates.x[(fates.label == MOVING) | (fates.label == RESTING)][0]
            root, gap = self.roots.nearest(end)
            if any(root.continuum for root in self.roots.all) or (root and gap < 1e-2 and root.neutral):
                return True
            if last:
                self.irregular["saddles" if gap < 1e-2 else "stuck"] = end
        return bool(self.irregular)
