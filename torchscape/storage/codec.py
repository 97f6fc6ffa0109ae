"""Records as strict JSON with their arrays beside it.

A record is stored field by field, as its annotations say. A field that is added later needs a default, so that
older folders still open, and stored fields that this version does not know are passed over.
"""

import contextlib
import dataclasses
import functools
import io
import json
import math
import types
import typing
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscape.errors import InputError
from torchscape.version import __version__

FORMAT = 1
Arrays = dict[str, np.ndarray]
_hints = functools.cache(typing.get_type_hints)


def encode(value: Any, arrays: Arrays, key: str) -> Any:
    """JSON data for a value. Tensors go into `arrays` under names that start with `key`, and the data names them."""
    if isinstance(value, Tensor):
        arrays[key] = value.detach().resolve_conj().cpu().numpy()
        return key
    if dataclasses.is_dataclass(value):
        return encode_fields(value, arrays, key)
    if isinstance(value, Mapping):
        return {name: encode(item, arrays, f"{key}.{i}") for i, (name, item) in enumerate(value.items())}
    if isinstance(value, list | tuple):
        return [encode(item, arrays, f"{key}.{i}") for i, item in enumerate(value)]
    if isinstance(value, np.generic):
        value = value.item()
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def encode_fields(record: Any, arrays: Arrays, key: str, skip: Collection[str] = ()) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record) if field.init and field.name not in skip]
    return {name: encode(getattr(record, name), arrays, f"{key}.{name}".lstrip(".")) for name in names}


def decode(kind: Any, data: Any, arrays: Arrays, device: torch.device) -> Any:
    """The value of a type that `encode` stored. Data of the wrong shape raises one of the errors of `reading`."""
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if data is None and type(None) in args else decode(args[0], data, arrays, device)
    if kind is Tensor:
        return torch.tensor(arrays[data], device=device)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return kind(**decode_fields(kind, data, arrays, device))
    if origin is dict:
        return {name: decode(args[1], item, arrays, device) for name, item in data.items()}
    if origin in (list, tuple):
        kinds = args if origin is tuple and args[-1] is not ... else args[:1] * len(data)
        return origin(decode(each, item, arrays, device) for each, item in zip(kinds, data, strict=True))
    if kind is float:
        return math.nan if data is None else float(data)
    if kind in (str, int, bool) and not isinstance(data, kind):
        raise TypeError(f"{data!r} stands where a value of type {kind.__name__} belongs")
    return data


def decode_fields(
    kind: type, data: Mapping[str, Any], arrays: Arrays, device: torch.device, skip: Collection[str] = ()
) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(kind) if field.name in data and field.name not in skip]
    return {name: decode(_hints(kind)[name], data[name], arrays, device) for name in names}


def finite(value: float | None) -> float | None:
    """Documented fields hold null for a number that is not known."""
    return value if value is not None and math.isfinite(value) else None


def to_json(data: Any) -> bytes:
    # A file name that is not valid UTF-8 holds lone surrogates, which this turns into JSON escapes.
    return (json.dumps(data, indent=1, allow_nan=False, ensure_ascii=False) + "\n").encode(errors="backslashreplace")


def to_npz(arrays: Mapping[str, np.ndarray]) -> bytes:
    """The same arrays always give the same bytes, which `np.savez` does not promise."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def from_npz(content: bytes) -> Arrays:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)


def read_json(file: Path) -> dict[str, Any]:
    """One of our JSON files, refused if a later version wrote it in a newer format."""
    with reading(file):
        data = json.loads(file.read_bytes())
        if data["format"] > FORMAT:
            raise InputError(
                f"{file} is in format {data['format']}, and torchscape {__version__} reads up to format {FORMAT}. "
                "Upgrade torchscape to open it."
            )
    return data


@contextlib.contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn whatever a damaged file causes into a message."""
    remedy = "Restore the folder from a copy, or run the command that made it again."
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or file}: {error.strerror or error}. {remedy}") from error
    except KeyError as error:
        raise InputError(f"{file} is damaged: {error} is missing. {remedy}") from error
    except (
        ValueError, TypeError, IndexError, AttributeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error
    ) as error:  # fmt: skip
        raise InputError(f"{file} is damaged ({error}). {remedy}") from error
