"""Counter-based normal numbers in plain torch: the definition that the generated kernels follow.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011) turns the counter (call, call >> 32, walker, stream) and the
seed into four words, and Box-Muller turns those into four normals. A walker's normal number j comes from call
j // 4, so it does not depend on how walkers or steps are shared out.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10
WORD = 0xFFFFFFFF


def round_keys(seed: int) -> list[tuple[int, int]]:
    return [((seed + r * KEY_STEPS[0]) & WORD, ((seed >> 32) + r * KEY_STEPS[1]) & WORD) for r in range(ROUNDS)]


def philox(counter: Sequence[Tensor], seed: int) -> list[Tensor]:
    """Four words from four counter words, all held in int64. Products may wrap: their bits stay right."""
    a, b, c, d = counter
    for first, second in round_keys(seed):
        left, right = a * MULTIPLIERS[0], c * MULTIPLIERS[1]
        a, b, c, d = ((right >> 32) ^ b ^ first) & WORD, right & WORD, ((left >> 32) ^ d ^ second) & WORD, left & WORD
    return [a, b, c, d]


def _words(seed: int, stream: int, walkers: Tensor, begin: int, end: int) -> Tensor:
    """Those of some calls, as (calls, 4, W) shares of their range."""
    calls = torch.arange(begin, end, device=walkers.device)[:, None]
    counter = torch.broadcast_tensors(calls & WORD, calls >> 32, walkers, walkers.new_tensor(stream))
    return torch.stack(philox(counter, seed), 1).double() / 2**32


def uniforms(seed: int, stream: int, walkers: Tensor, call: int) -> Tensor:
    """Four numbers above 0 and at most 1 for each of the W numbered walkers, as (4, W)."""
    return _words(seed, stream, walkers, call, call + 1)[0] + 2**-33


def normals(seed: int, stream: int, walkers: Tensor, first: int, count: int) -> Tensor:
    """Normals `first` to `first + count` of each of the W numbered walkers, as (count, W). None exceeds 6.77."""
    words = _words(seed, stream, walkers, first // 4, (first + count + 3) // 4)
    radius, angle = (-2 * (words[:, ::2] + 2**-33).log()).sqrt(), 2 * math.pi * words[:, 1::2]
    values = torch.stack([radius * angle.cos(), radius * angle.sin()], 2).flatten(0, 2)
    return values[first % 4 : first % 4 + count]
