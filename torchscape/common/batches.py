"""Arrays of different lengths as one batch, and the rows of a batch in groups."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor


def padded(arrays: Sequence[Tensor]) -> Tensor:
    """(B, K, ...) from arrays of up to K rows, each continued by repeating its last."""
    counts = torch.tensor([len(array) for array in arrays], device=arrays[0].device)
    ends, steps = counts.cumsum(0)[:, None], torch.arange(max(map(len, arrays)), device=counts.device)
    return torch.cat(list(arrays))[(ends - counts[:, None] + steps).minimum(ends - 1)]


def by_length(lengths: Mapping[int, int], most: int) -> Iterator[list[int]]:
    """The keys in groups of like length, each of which is at most `most` in all once it is padded."""
    group: list[int] = []
    for key in sorted(lengths, key=lengths.__getitem__):
        if group and (len(group) + 1) * lengths[key] > most:
            yield sorted(group)
            group = []
        group.append(key)
    if group:
        yield sorted(group)


def ranks_within(group: Tensor) -> Tensor:
    """For each row, how many earlier rows are in its group."""
    ordered, order = group.sort(stable=True)
    ranks = torch.arange(len(group), device=group.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(ranks).scatter_(0, order, ranks)
