"""Runs a range of a plan's walkers, a chunk at a time, so that memory depends on neither time nor their number."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, quiet
from torchscape.errors import InputError
from torchscape.kernels.torch_walk import compile_walk
from torchscape.kernels.walk import GROUPS, Batch, Segment, WalkProgram
from torchscape.sampling.cost import Speed, speed_of
from torchscape.sampling.integrator import JUMP_SCHEMES
from torchscape.sampling.jumps import lattice
from torchscape.sampling.observables import LOST, MOVED, WAITED, observables_of, parameters_of
from torchscape.sampling.plan import Plan, Schedule

_CHUNK_BYTES = {"cpu": 2**24, "cuda": 2**30}
_SEGMENT_SECONDS = 0.5  # an interrupt waits for the end of a segment


@dataclass(frozen=True)
class Tally:
    """What walkers `begin` to `end` gave at each of E noise strengths, summed within each of G groups."""

    begin: int
    end: int
    final: Tensor  # (E, end - begin, N)
    first_passage: Tensor  # (E, end - begin)
    counts: Tensor  # (E, G, cells)
    sums: Tensor  # (E, G, 2 N) of offsets and their squares, over the survivors
    survivors: Tensor  # (E, G)
    missed: Tensor | None = None  # (E, G) samples that the time limit left the survivors no time for

    def samples(self, row: int, level: Schedule) -> Tensor:
        """(G,) how many the sums hold."""
        return self.survivors[row] * (level.samples - level.skipped) - (0 if self.missed is None else self.missed[row])


def merge(tallies: Sequence[Tally]) -> Tally:
    """Join the tallies of consecutive ranges."""
    if not tallies or any(a.end != b.begin for a, b in pairwise(tallies)):
        raise InputError("The parts of the simulation do not cover consecutive walkers. Run the missing ones.")
    parts = {field.name: [getattr(tally, field.name) for tally in tallies] for field in fields(Tally)}
    final, passage = (torch.cat(parts[name], 1) for name in ("final", "first_passage"))
    counts, sums, survivors = (torch.stack(parts[name]).sum(0) for name in ("counts", "sums", "survivors"))
    known = [part for part in parts["missed"] if part is not None]
    missed = torch.stack(known).sum(0) if known else None
    return Tally(tallies[0].begin, tallies[-1].end, final, passage, counts, sums, survivors, missed)


def run_walkers(
    plan: Plan, begin: int = 0, end: int | None = None, device: Device = None, progress: Progress = quiet
) -> Tally:
    """A walker's path depends on its number alone, so the tallies of any split merge to the same counts."""
    protocol, integrator = plan.protocol, plan.integrator
    end, place = protocol.walkers if end is None else end, as_device(device or plan.device)
    program = integrator.program(observables_of(plan), plan.dtype, doubled=plan.doubled)
    levels, size = len(protocol.levels), integrator.model.size
    try:
        final = torch.empty((levels, end - begin, size), dtype=torch.float64, device=place)
    except RuntimeError:
        raise InputError(
            f"The final positions of {end - begin:,} walkers need {8e-9 * levels * (end - begin) * size:.3g} GB, "
            "more than is free. Use fewer walkers or noise strengths."
        ) from None
    tally = Tally(
        begin,
        end,
        final,
        final.new_empty(final.shape[:2]),
        final.new_zeros((levels, GROUPS, protocol.cells), dtype=torch.int64),
        final.new_zeros((levels, GROUPS, 2 * size)),
        *final.new_zeros((2, levels, GROUPS), dtype=torch.int64),
    )
    for row, level in enumerate(protocol.levels):
        speed = speed_of(integrator, place, plan.dtype, plan.start, level.eps, level.dt)
        first, chunk = begin, max(speed.walkers, _CHUNK_BYTES[place.type] // (32 * size + 64))
        while first < end:
            progress(f"Simulating eps = {level.eps:g}: walker {first + 1:,} of {protocol.walkers:,}")
            count = min(chunk, end - first)
            try:
                batch, taken = _run_chunk(plan, program, level, speed, first, count, place)
            except torch.OutOfMemoryError:
                if count < 128:
                    raise
                chunk = count // 2
                continue
            _record(tally, row, level, batch, taken)
            first += count
        if integrator.scheme in JUMP_SCHEMES:
            spacing = level.eps * final.new_tensor(lattice(integrator.model))
            final[row] = (final[row] / spacing).round() * spacing
    return tally


def _run_chunk(
    plan: Plan, program: WalkProgram, level: Schedule, speed: Speed, first: int, count: int, device: torch.device
) -> tuple[Batch, int]:
    """The walkers, and how many samples they had time for."""
    walk, start = compile_walk(program, device), plan.start
    batch = Batch.blank(program, start.shape[1], plan.protocol.cells, first, count, device)
    rows = torch.arange(first, first + batch.x.shape[1], device=start.device) % len(start)
    batch.x.copy_(start[rows].T)
    parameters = torch.tensor(parameters_of(plan, level), dtype=torch.float64, device=device)
    # Each noise strength has noise of its own, whichever others run beside it.
    seed, stream = plan.protocol.seed, zlib.crc32(struct.pack("<dq", level.eps, plan.stream))
    walk(batch, parameters, Segment(seed, stream, 0, 0, 1))
    walk(batch, parameters, Segment(seed, stream, 0, level.lead, 1))
    at_once = max(1, int(_SEGMENT_SECONDS / speed.seconds(count, level.stride)))

    taken = 0
    while True:
        if taken <= level.skipped:
            batch.sums.zero_()
            batch.table.zero_()
        if taken == level.samples or deadline.expired():
            return batch, taken
        samples = min(at_once, (level.skipped if taken < level.skipped else level.samples) - taken)
        walk(batch, parameters, Segment(seed, stream, level.lead + taken * level.stride, level.stride, samples))
        taken += samples


def _record(tally: Tally, row: int, level: Schedule, batch: Batch, taken: int) -> None:
    count, memory = batch.count, batch.memory[:, : batch.count]
    lost, place = memory[LOST] != 0, slice(batch.first - tally.begin, batch.first - tally.begin + count)
    unknown = lost | (taken < level.samples)
    tally.final[row, place] = batch.x[:, :count].masked_fill_(unknown, torch.nan).T
    # The first two samples are those before and after the lead.
    passage = (level.lead + (memory[WAITED].double() - 2) * level.stride) * level.dt
    tally.first_passage[row, place] = torch.where(
        memory[MOVED] != 0, passage, torch.where(unknown, torch.nan, torch.inf)
    )
    groups = torch.arange(batch.first, batch.first + count, device=lost.device) % GROUPS
    tally.counts[row] += batch.table
    survivors = torch.bincount(groups[~lost], minlength=GROUPS)
    tally.survivors[row] += survivors
    assert tally.missed is not None
    tally.missed[row] += survivors * (level.samples - max(taken, level.skipped))
    # Whole rounds of the groups are summed by a reshape, which, unlike a scatter, is repeatable on a GPU.
    before = batch.first % GROUPS
    sums = torch.nn.functional.pad(batch.sums[:, :count].masked_fill_(lost, 0), (before, -(before + count) % GROUPS))
    tally.sums[row] += sums.unflatten(1, (-1, GROUPS)).sum(1).T
