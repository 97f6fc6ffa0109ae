"""The limit sets found so far, and the following of trajectories that finds more."""

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.dynamics.angles import undeclared_angles
from torchscape.dynamics.basins import ESCAPED, MOVING, RESTING, UNDEFINED, Fates, follow, until_decided
from torchscape.dynamics.box import Box
from torchscape.dynamics.cycles import PeriodicOrbit, Shot, long_cycle, shoot
from torchscape.dynamics.integrate import Trajectory
from torchscape.dynamics.recurrence import extent, is_chaotic, last_recurrence
from torchscape.dynamics.roots import Root, Roots
from torchscape.dynamics.starts import RandomPoints
from torchscape.dynamics.trapping import TrappingRegions, Tube

# Steps between looks for new attractors, and how many trajectories each stage follows.
_STAGES = ((96, None), (256, None), (768, None), (2048, 64), (4096, 48), (16_384, 16), (65_536, 8))
_LONG, _LONG_STAGES = (262_144, 8), 4  # the stages that follow, for those alone that keep turning
_QUICK = 3  # stages that are enough once the picture is known to be incomplete
_RECORDED_ENTRIES = 2**23
_WATCHED = 16
_BUDGET = 8e10  # operations of the integrator in one search: about half a minute


class LimitSets:
    """A trajectory's label is the position of its attractor in `attractors`."""

    def __init__(self, box: Box, seed: int, effort: float = 1.0) -> None:
        self.box, self.sampler, self._budget = box, RandomPoints(box, seed), effort * _BUDGET
        self.roots, self.regions = Roots(box, self.sampler), TrappingRegions(box)
        self.attractors: list[Root | PeriodicOrbit] = []
        self.irregular: dict[str, Tensor] = {}  # motion that ends on neither a point nor a cycle: its kind, and where
        self.undeclared = undeclared_angles(box)  # they give every state endless copies, so patience is wasted
        self.undefined: Tensor | None = None  # where a trajectory could go no further
        self.unexplained_rest = False  # whether one ended at rest, but not at an attractor

    @property
    def exhausted(self) -> bool:
        return deadline.expired() or self.box.flow.spent > self._budget

    def search(self, starts: Tensor, reach: float = 1.0) -> list[Root]:
        """Look for fixed points from these starts, and return the new ones. An estimated box may be far too small."""
        return self.adopt(self.roots.search(starts, max(reach, 20) if self.box.model.estimated_box else reach))

    def adopt(self, new: list[Root]) -> list[Root]:
        """Give the new roots that attract their labels and trapping regions."""
        if stable := [root for root in new if root.attracts and not root.neutral]:
            labels = list(range(len(self.attractors), len(self.attractors) + len(stable)))
            self.regions.add_points(labels, torch.stack([root.x for root in stable]), self.roots.x)
            self.attractors += stable
        for root in new:
            if root.attracts and root.neutral:
                self.regions.add_ball(len(self.attractors), root.x, root.reach / 2)
                self.attractors.append(root)
        if new:
            self.regions.keep_clear_of(self.roots.x)
        return new

    def settle(
        self, x: Tensor, *, tolerance: float = 1e-4, trace: bool = False, patient: bool = True, exact: bool = False
    ) -> Fates:
        """Follow points to their fates, adding the attractors that they lead to.

        Args:
            trace: Follow them deep into the trapping regions, and keep every step.
            patient: Follow them for long, and note what those that never settle do.
            exact: Resolve values as small as those of the one start, and leave it wherever it comes to rest.
        """
        label, x = torch.full((len(x),), MOVING, dtype=torch.long, device=x.device), x.clone()
        whole = [Trajectory(x.new_zeros(1), point[None]) for point in x.clone()] if trace else []
        rows, rests = torch.arange(len(x), device=x.device), torch.zeros_like(label)
        elapsed, stalls = x.new_zeros(len(x)), torch.zeros_like(label)
        floor = (1e-3 * x[0].abs() / self.box.floor).masked_fill(x[0] == 0, 1).clamp(1e-6, 1e-2) if exact else 1.0
        stages = [stage for stage in _STAGES if stage[0] <= self.box.flow.patience]
        stages = stages if patient and not (self.irregular or self.undeclared) else stages[:_QUICK]
        if len(stages) == len(_STAGES) and not trace and _LONG[0] * self.box.size < _RECORDED_ENTRIES:
            stages += [_LONG] * _LONG_STAGES
        for stage, (steps, crowd) in enumerate(stages):
            rows = rows if trace and steps <= 4096 else rows[:crowd]
            watch = len(rows) if trace else min(_WATCHED, max(1, _RECORDED_ENTRIES // (steps * self.box.size)))
            accuracy, depth = min(tolerance, 1e-6 if stage else 1), 0.02 if trace and stage < 2 else 1.0
            if stage >= len(_STAGES):
                watch, accuracy = 1, min(accuracy, 1e-7)
            fates = follow(
                self.regions,
                x[rows],
                steps,
                tolerance=accuracy,
                depth=depth,
                watch=watch,
                floor=floor if stage <= _QUICK else 1,
                leaving=trace,
            )
            # After a long wait a sudden change needs steps that the clock cannot add, so a first stall restarts it.
            stalled = fates.label == UNDEFINED
            stalls[rows] += stalled
            fates.label.masked_fill_(stalled & (stalls[rows] < 2) & (stage < len(stages) - 1), MOVING)
            if ((fates.label == MOVING) | (fates.label == RESTING)).any() and not deadline.expired():
                # A branch is wanted whole, so it is not cut short by shooting until it has had time to arrive.
                self._explain(fates, stage, depth, shooting=(stage >= 2 or not trace) and stage < len(_STAGES))
            if stage >= len(_STAGES):
                self._look_for_long_cycle(fates)
            if stage >= 2:
                crawls = self._crawls(fates, torch.where(rests[rows] + stalls[rows] > 0, 0, elapsed[rows]), stage)
                fates.label.masked_fill_(crawls & (fates.label == MOVING), UNDEFINED)
            if stage >= _QUICK:
                unsettled = (fates.label == MOVING) | (fates.label == RESTING)
                fates.label.masked_fill_(unsettled & self._is_unphysical(fates.x), UNDEFINED)
                fates.label.masked_fill_(unsettled & (self.box.excess(fates.x) > 1e3), ESCAPED)
            elapsed[rows] += fates.t
            for row, path, fate in (
                zip(rows.tolist(), fates.trajectories, fates.label.tolist(), strict=True) if trace else ()
            ):
                whole[row] = whole[row].then(path if fate == MOVING else until_decided(self.regions, path, fate, depth))
            resting = fates.label == RESTING
            rests[rows] += resting
            # One that comes to rest again after a nudge is on a line of fixed points, if there is one.
            final = resting & (exact or (rests[rows] > 1) & any(root.continuum for root in self.roots.all))
            label[rows], x[rows] = fates.label, fates.x
            # Any noise would move a trajectory off a saddle that a symmetry has led it to. Long implicit steps can
            # damp a tiny one again, so each nudge is larger.
            if (resting & ~final).any():
                x[rows[resting & ~final]] = self.sampler.nudged(fates.x[resting & ~final], min(1e-2, 1e-6 * 30**stage))
            rows = rows[(fates.label == MOVING) | resting & ~final]
            last = stage == len(stages) - 1
            if not len(rows) or self.exhausted or patient and self._give_up(fates, stage, last, int(rests[rows].max())):
                break
        if patient and self.undefined is None and (label == UNDEFINED).any():
            self.undefined = x[label == UNDEFINED][0]
        self.unexplained_rest |= patient and bool(((label == RESTING) | (label == MOVING))[rests > 0].any())
        return Fates(label, x, elapsed, whole)

    def _explain(self, fates: Fates, stage: int, depth: float, shooting: bool) -> None:
        """Look for what the open trajectories are approaching, and give them their labels where it is found."""
        label, unsettled = fates.label, (fates.label == MOVING) | (fates.label == RESTING)
        ends = fates.x[unsettled & (self.regions.find(fates.x) < 0)]
        if len(ends) and self.search(ends[: max(4, self.box.batch // 64)][:64], reach=1e6):
            found = torch.maximum(self.regions.find(fates.x, depth), self.regions.centre_at(fates.x))
            label.copy_(torch.where(unsettled & (found >= 0), found, label))
        failures = 0
        for row in (label[: len(fates.trajectories)] == MOVING).nonzero()[:, 0].tolist():
            if not shooting or failures == 2 or label[row] != MOVING or self.exhausted:
                continue
            path = fates.trajectories[row]
            if stage > _QUICK and self._drifts_away(path):
                label[row] = ESCAPED
                continue
            near = last_recurrence(self.box, path)
            if near is None or near.gap > (0.01 if stage < 2 else 0.1) or self.regions.find(path.x[-1:]) >= 0:
                continue
            if ((near.loop.x.amax(0) - near.loop.x.amin(0)) / self.box.magnitude(near.section.x)).max() < 1e-5:
                continue
            if self.box.resolve(near.loop.x):
                return
            shot = shoot(self.regions, near)
            if shot.orbit:
                shot.label = self._adopt_cycle(shot.orbit)
            if shot.neutral:
                self.irregular.setdefault("neutral", near.section.x)
                return
            failures += shot.label < 0
            if shot.label >= 0:
                label[row] = shot.label
                self._share(fates, shot)

    def _adopt_cycle(self, orbit: PeriodicOrbit) -> int:
        self.regions.add_cycle(len(self.attractors), orbit.x, orbit.period, self.roots.x)
        self.attractors.append(orbit)
        return len(self.attractors) - 1

    def _look_for_long_cycle(self, fates: Fates) -> None:
        """Shoot whole laps from the first trajectory. The others meet what is found in the next stage."""
        path, turns = fates.trajectories[0], 0
        for closed in (1e-3, 1e-5):
            near = last_recurrence(self.box, path, closed, len(path.t))
            if fates.label[0] == MOVING and near and near.gap < 1e-3 and near.turns != turns and not self.exhausted:
                turns, orbit = near.turns, long_cycle(self.box, near)
                if orbit and self.regions.find(orbit.x[:: len(orbit.x) // 64]).min() < 0:
                    fates.label[0] = self._adopt_cycle(orbit)

    def _share(self, fates: Fates, shot: Shot) -> None:
        """Give a shot's label to the trajectories in its trapping region, or among the laps that led there."""
        joined = self.regions.find(fates.x) == shot.label
        for curve, move in shot.laps:
            if move > 0.01:  # a whole move from a lap may lie an unstable cycle
                joined |= Tube(self.box, curve, extent(self.box, curve), 0.4 * move).holds(fates.x)
        fates.label.masked_fill_(joined & (fates.label == MOVING), shot.label)

    def _crawls(self, fates: Fates, elapsed: Tensor, stage: int) -> Tensor:
        """Whether trajectories are held at a singularity, such as a negative power of a species that has run out."""
        box, crawls = self.box, fates.t < 1e-4 * elapsed
        if box.nonnegative and stage >= _QUICK:
            singular = ~box.drift(fates.x.masked_fill(fates.x < box.floor, 0)).isfinite().all(1)
            crawls |= singular & (fates.t < 0.5 * elapsed)
        return crawls

    def _is_unphysical(self, x: Tensor) -> Tensor:
        """Whether points have a negative concentration or are past a pole, as from a corner of the box they may."""
        box = self.box
        below = (box.low == 0) & ~box.angles & (x < -1e-4 * box.scale)
        return below.any(1) & (box.nonnegative or box.model.initial is not None) | box.beyond_pole(x)

    def _drifts_away(self, path: Trajectory) -> bool:
        """Whether a trajectory is far outside and getting further as fast as ever, as on a tilted washboard."""
        a, b, c, d = (
            (float(part.max()) for part in self.box.excess(path.x).tensor_split(4)) if len(path.t) > 4 else [0] * 4
        )
        return d > 5 and 0 < 0.95 * (b - a) < c - b and 0.95 * (c - b) < d - c

    def _give_up(self, fates: Fates, stage: int, last: bool, rests: int) -> bool:
        """Name what the trajectories that are still open do, once more steps are unlikely to change it."""
        if self.irregular or self.undeclared:
            return stage >= _QUICK - 1
        moving = (fates.label[: len(fates.trajectories)] == MOVING).nonzero()[:, 0].tolist()
        lines = any(root.continuum and not root.index for root in self.roots.all)
        final, last = last, last or stage >= len(_STAGES) - 1
        if stage >= len(_STAGES) and not moving and not final:
            return False
        if moving:
            path = fates.trajectories[moving[0]]
            swing = ((path.x.amax(0) - path.x.amin(0)) / self.box.magnitude(path.x[-1])).max()
            if (last or stage > _QUICK + 1) and swing > 1e-2 and is_chaotic(self.box, path):
                self.irregular["chaos"] = path.x[-1]
            elif lines and stage >= _QUICK and swing < 1e-2:
                return True
            elif last:
                kind = "stuck" if swing < 1e-2 else "torus" if last_recurrence(self.box, path) else "restless"
                if final or kind != "torus":
                    self.irregular[kind] = path.x[-1]
        elif last or stage >= _QUICK and not (fates.label == MOVING).any():
            end = fates.x[(fates.label == MOVING) | (fates.label == RESTING)][0]
            root, gap = self.roots.nearest(end)
            if lines or (root and gap < 1e-2 and root.neutral):
                return True
            if last and rests > 2:
                self.irregular["saddles" if gap < 1e-2 else "stuck"] = end
        return bool(self.irregular)
