"""Published Boolean models: the wait for each landscape, and its order of the states beside the asynchronous chain's.

They are read from the folder boolean/ in TORCHSCAPE_SHARED.
"""

import itertools
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure, in_fresh_process

import torchscape as ts

_FLIPS = 1e-4  # the rate at which any node flips, beside the rate 1 at which it follows its rule
_LEVEL = 0.01  # values within this share of each other are tied
_LARGEST_CHAIN = 12  # nodes
_SHAPES = ((4, 0.5), (3, 0.5), (8, 0.5), (4, 0.4), (4, 0.6))  # n and k


def chain(model: ts.Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Boolean fixed points, the share of time spent at each, and the mean time from each to any other."""
    states, bits = np.arange(2**model.size), 1 << np.arange(model.size)
    corners = (states[:, None] & bits > 0).astype(float)
    moves = model.drift(corners).abs().numpy().round()  # at a corner the drift is the rule minus the node
    rates = np.zeros((len(states), len(states)))
    rates[states[:, None], states[:, None] ^ bits] = moves + _FLIPS
    rates -= np.diag(rates.sum(1))
    fixed = ~moves.any(1)
    # Watched only at the fixed points, the chain jumps among them at these rates.
    among = rates[fixed][:, fixed] - rates[fixed][:, ~fixed] @ np.linalg.solve(
        rates[~fixed][:, ~fixed], rates[~fixed][:, fixed]
    )
    share = np.linalg.svd(among.T)[2][-1]
    return corners[fixed], share / share.sum(), -1 / among.diagonal()


def _signs(values: np.ndarray) -> np.ndarray:
    pairs = itertools.combinations(values, 2)
    return np.array([np.sign(a - b) * (abs(a - b) > _LEVEL * max(abs(a), abs(b))) for a, b in pairs])


def _orders(file: Path) -> Iterator[Figure]:
    corners, share, lifetime = chain(ts.load(file))
    for n, k in _SHAPES * (len(corners) > 1):
        land = ts.landscape(ts.load(file, {"n": n, "k": k}), device="cpu")
        at = {tuple(state.x.round(decimals=6).tolist()): state for state in land.states}
        kept = [row for row, corner in enumerate(corners) if tuple(corner) in at]
        states = [at[tuple(corners[row])] for row in kept]
        potential = np.array([state.potential for state in states], float)
        exits = [[b.action for b in land.barriers if b.source == s.id and b.target != s.id] for s in states]
        barrier = np.array([min(actions, default=np.nan) for actions in exits])
        detail = f"{len(kept)} of {len(corners)} fixed points are states, and {len(land.states) - len(kept)} others"
        detail += "" if land.complete else "; incomplete"
        for what, ours, theirs in (("potential", -potential, share), ("exit barrier", barrier, lifetime)):
            wanted, got = _signs(theirs[kept]), _signs(ours)
            counts = f"of {np.count_nonzero(wanted)}, with {(wanted * got < 0).sum()} reversed; {detail}"
            name = f"{file.stem}, n = {n}, k = {k}: pairs in the chain's order by {what}"
            yield Figure(name, (wanted * got > 0).sum(), "", detail=counts)
        for state, *values in zip(states, potential, barrier, share[kept], lifetime[kept] * _FLIPS, strict=True):
            on = [name for name, level in zip(land.variables, state.x.tolist(), strict=True) if level > 0.5]
            print(file.stem, n, k, state.id, *(f"{value:.3g}" for value in values), *on, file=sys.stderr)


def _waits(files: list[Path]) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        for file in files:
            out = Path(scratch, file.stem)
            command = [sys.executable, "-m", "torchscape", "run", str(file), "--device", "cpu", "-o", str(out)]
            seconds, land = in_fresh_process(command, {"TORCHSCAPE_CACHE": scratch})[0], ts.open(out)
            yield Figure(f"run {file.name}, with a cold cache", seconds, "s", at_most=60, detail=repr(land))


def measure() -> Iterator[Figure]:
    folder = Path(os.environ.get("TORCHSCAPE_SHARED", "none"), "boolean")
    files = [file for file in sorted(folder.glob("*.*")) if file.suffix != ".cfg"]
    yield from _waits(files)
    for file in files:
        if ts.load(file).size <= _LARGEST_CHAIN:
            yield from _orders(file)
