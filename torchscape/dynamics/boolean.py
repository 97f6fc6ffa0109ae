"""The fixed points and minimal trap spaces of a Boolean model's rules, from which the search for states starts.

`Model.rules` gives each rule as 0, 1, a sum such as `A & !B | C`, or `!(` such a sum `)`. Other names than plain words
stand between backticks. A rule that is too long to write so is empty.
"""

import importlib.util
import json
import math
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.dynamics import aeon
from torchscape.model.holds import KNOCKOUT, OVEREXPRESS, hold_name
from torchscape.model.model import Model

_SMALL = 12  # nodes, of a network that cannot take long
_SECONDS = 10.0
_CONSTANTS = {"0": "false", "1": "true"}
_NAME = re.compile(r"`([^`]+)`|([^\W\d]\w*)")


class TrapSpaces(NamedTuple):
    x: Tensor  # (M, N): 0 or 1, and NaN for a node that oscillates. A row with no NaN is a fixed point.
    total: int  # how many there are, which may be more than M
    whole: bool  # False where time allowed only the fixed points, or nothing
    exact: bool  # whether every input is 0 or 1


@dataclass
class _Attempt:
    seconds: float  # that it was allowed
    stages: list[aeon.Found]


def has_aeon() -> bool:
    """It has no wheel for ARM Linux, and is not installed there."""
    return importlib.util.find_spec("biodivine_aeon") is not None


def boolean_starts(model: Model) -> Tensor:
    """A point (M, N) in each Boolean attractor, on the CPU. A model without rules has none."""
    x = trap_spaces(model).x
    # Unequal levels, since the centre of a symmetric loop is a fixed point.
    levels = 0.25 + 0.5 * (0.618 * torch.arange(1, model.size + 1, dtype=x.dtype, device=x.device)).frac()
    return torch.where(x.isnan(), levels, x)


def trap_spaces(model: Model) -> TrapSpaces:
    """The minimal trap spaces at the model's inputs. An input between 0 and 1 gives those of both values."""
    rules = {node: model.rules.get(node, "") for node in model.variables}
    for kind, rule in ((KNOCKOUT, "0"), (OVEREXPRESS, "1")) if model.rules else ():
        rules |= {node: rule for node in rules if model.parameters.get(hold_name(kind, node)) == 1}
    if not all(rules.values()) or not has_aeon():
        return TrapSpaces(model.bounds.new_empty((0, model.size)), 0, False, True)
    names = _in_order(rules)
    texts = {names[node]: _NAME.sub(lambda name: names[name[1] or name[2]], rule) for node, rule in rules.items()}
    inputs = {names[name]: model.parameters.get(name, math.nan) for name in names if name not in rules}
    texts |= {name: "0" if value <= 0 else "1" if value >= 1 else name for name, value in inputs.items()}
    stages = _stages("\n".join(f"{name}, {_CONSTANTS.get(text, text)}" for name, text in texts.items()))
    spaces, more = stages[-1] if stages else ([], 0)
    rows = dict.fromkeys(tuple(space[names[node]] for node in rules) for space in spaces)
    x = model.bounds.new_tensor([[math.nan if on is None else on for on in row] for row in rows]).view(-1, model.size)
    return TrapSpaces(x, len(x) + more, len(stages) == 2, all(texts[name] != name for name in inputs))


@lru_cache(maxsize=1024)
def _attempt(bnet: str) -> _Attempt:
    return _Attempt(math.inf, list(aeon.attractors(bnet))) if bnet.count("\n") < _SMALL else _Attempt(0, [])


def _stages(bnet: str) -> list[aeon.Found]:
    """Those of `aeon.attractors` that finish in time. They are tried again only for a caller that has more."""
    attempt, seconds = _attempt(bnet), min(_SECONDS, deadline.remaining() / 4)
    if len(attempt.stages) < 2 and attempt.seconds < seconds:
        command, env = [sys.executable, "-P", aeon.__file__], os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        try:
            output = subprocess.run(command, input=bnet.encode(), capture_output=True, timeout=seconds, env=env).stdout
        except subprocess.TimeoutExpired as late:
            output = late.stdout or b""
        attempt.seconds, attempt.stages = seconds, [json.loads(line) for line in output.split(b"\n")[:-1]]
    return attempt.stages


def _in_order(rules: dict[str, str]) -> dict[str, str]:
    """A plain name for each node. Their order is that of the diagrams, which stay small where neighbours are near."""
    order: dict[str, None] = {}
    stack = list(rules)[::-1]
    while stack:
        if (node := stack.pop()) not in order:
            order[node] = None
            stack += [quoted or plain for quoted, plain in _NAME.findall(rules.get(node, ""))][::-1]
    return {node: f"v{i:05}" for i, node in enumerate(order)}
