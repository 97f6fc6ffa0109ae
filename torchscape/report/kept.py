"""What a report has to compute is computed once, and kept with the landscape and in its folder."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np

from torchscape.common import deadline
from torchscape.potential.result import Landscape
from torchscape.storage.parts import open_part, save_part
from torchscape.storage.store import digest

Record = TypeVar("Record")


def kept(
    land: Landscape,
    kind: str,
    key: Sequence[Any],
    record: type[Record],
    make: Callable[[], Record],
    *,
    store: bool = False,
    again: bool = False,
) -> Record:
    """The dataclass of arrays that `make` gives for this key, from memory or the folder where it is there.

    With `store` it is written to the folder, and one that a time limit cut short is made again.
    """
    name = f"{kind}-{digest(json.dumps(key).encode())[:8]}"
    # The folder that a landscape came from may since have been given to another.
    identity = {
        "axes": list(key),
        "states": [state.x.tolist() for state in land.states if state.x is not None],
        "barriers": [repr(barrier.action) for barrier in land.barriers],
    }
    known = vars(land).setdefault("_kept", {})
    if name in known and not (store or again):
        return known[name]
    part = open_part(land.folder, name) if land.folder and (land.folder / f"{name}.json").is_file() else None
    if part and part[0] == identity and not again and not (store and "cut_short" in part[1]):
        names = {field.name for field in fields(record)}  # type: ignore[arg-type]
        known[name] = record(**{name: values for name, values in part[1].items() if name in names})
        return known[name]
    known[name] = make()
    # Where the folder is read-only, the notebook computes for itself.
    if store and land.folder and os.access(land.folder, os.W_OK):
        arrays = {name: np.asarray(values) for name, values in asdict(known[name]).items() if values is not None}
        save_part(land.folder, name, identity, arrays | ({"cut_short": np.ones(1)} if deadline.expired() else {}))
    return known[name]
