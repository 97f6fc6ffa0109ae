"""The fixed points and minimal trap spaces of a Boolean model's rules, from which the search for states starts.

`Model.rules` gives each rule as 0, 1, a sum such as `A & !B | C`, or `!(` such a sum `)`. Other names than plain words
stand between backticks. A rule that is too long to write so is empty.
"""

import contextlib
import json
import math
import os
import re
import subprocess
import sys
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.dynamics import aeon
from torchscape.model.model import Model

_SMALL = 12  # nodes, of a network that cannot take long
_SECONDS = 10.0
_CONSTANTS = {"0": "false", "1": "true"}
_NAME = re.compile(r"`([^`]+)`|([^\W\d]\w*)")


class TrapSpaces(NamedTuple):
    x: Tensor  # (M, N): 0 or 1, and NaN for a node that oscillates. A row with no NaN is a fixed point.
    count: int  # how many there are, which may be more than M
    whole: bool  # False where the limits on work left only the fixed points, or nothing
    exact: bool  # whether every input is 0 or 1


def boolean_starts(model: Model) -> Tensor:
    """A point (M, N) in each Boolean attractor, on the CPU. A model without rules has none."""
    x = trap_spaces(model).x
    # Unequal levels, since the centre of a symmetric loop is a fixed point.
    levels = 0.25 + 0.5 * (0.618 * torch.arange(1, model.size + 1, dtype=x.dtype, device=CPU)).frac()
    return torch.where(x.isnan(), levels, x)


def trap_spaces(model: Model) -> TrapSpaces:
    """The minimal trap spaces at the model's inputs. An input between 0 and 1 gives those of both values."""
    rules = tuple((node, model.rules.get(node, "")) for node in model.variables)
    names = {quoted or plain for _, rule in rules for quoted, plain in _NAME.findall(rule)} - {*model.variables}
    values = {name: model.parameters.get(name, math.nan) for name in sorted(names)}
    inputs = tuple((name, "0" if value <= 0 else "1" if value >= 1 else "") for name, value in values.items())
    rows, count, whole = [], 0, False
    if all(rule for _, rule in rules):
        with contextlib.suppress(TimeoutError):
            rows, count, whole = _search(rules, inputs)
    x = torch.tensor(rows, dtype=torch.float64, device=CPU).view(-1, model.size)
    return TrapSpaces(x, count, whole, all(value for _, value in inputs))


@lru_cache(maxsize=1024)
def _search(
    rules: tuple[tuple[str, str], ...], inputs: tuple[tuple[str, str], ...]
) -> tuple[list[list[float]], int, bool]:
    names = _in_order(dict(rules))
    texts = {names[node]: _NAME.sub(lambda name: names[name[1] or name[2]], rule) for node, rule in rules}
    texts |= {names[name]: value or names[name] for name, value in inputs}
    bnet = "\n".join(f"{name}, {_CONSTANTS.get(text, text)}" for name, text in texts.items())
    stages = list(aeon.attractors(bnet)) if len(texts) <= _SMALL else _with_timeout(bnet)
    spaces, more = stages[-1] if stages else ([], 0)
    rows = dict.fromkeys(tuple(space[names[node]] for node, _ in rules) for space in spaces)
    return [[math.nan if on is None else float(on) for on in row] for row in rows], len(rows) + more, len(stages) == 2


def _with_timeout(bnet: str) -> list[aeon.Found]:
    """The stages that a process of its own finishes in time."""
    command, seconds = [sys.executable, "-P", aeon.__file__], min(_SECONDS, deadline.remaining())
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        output = subprocess.run(command, input=bnet.encode(), capture_output=True, timeout=seconds, env=env).stdout
    except subprocess.TimeoutExpired as late:
        if seconds < _SECONDS:
            raise TimeoutError from None  # which keeps the result of one caller's haste out of the cache
        output = late.stdout or b""
    return [json.loads(line) for line in output.split(b"\n")[:-1]]


def _in_order(rules: dict[str, str]) -> dict[str, str]:
    """A plain name for each node. Their order is that of the diagrams, which stay small where neighbours are near."""
    order: dict[str, None] = {}
    stack = list(rules)[::-1]
    while stack:
        if (node := stack.pop()) not in order:
            order[node] = None
            stack += [quoted or plain for quoted, plain in _NAME.findall(rules.get(node, ""))][::-1]
    return {node: f"v{i:05}" for i, node in enumerate(order)}
