"""A model as data. Equations are stored whole; of Python code only some values are, to recognise it by."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchscape.common.arguments import CPU, as_tensor
from torchscape.errors import InputError
from torchscape.model.equations import Equations
from torchscape.model.model import Model, Source
from torchscape.storage.codec import encode, to_json
from torchscape.storage.store import SOURCE_PREFIX, digest

MODEL = "model.json"
_PLAIN = ("name", "description", "variables", "states", "nonnegative", "parameters", "defaults", "notices", "noise")
_WHERE_SET = ("periodic", "estimated_box", "nominal", "rules")
_SAMPLES = 16


def model_to_data(model: Model) -> dict[str, Any]:
    data = {name: encode(getattr(model, name), {}, name) for name in _PLAIN}
    data |= {name: value for name in _WHERE_SET if (value := getattr(model, name))}
    data["bounds"] = model.bounds.tolist()
    data["initial"] = None if model.initial is None else encode(model.initial.tolist(), {}, "initial")
    data["equations"] = model.equations.to_data() if model.equations else None
    if not model.equations:
        data["samples"] = _samples(model, model.bounds).tolist()
    return data


def model_from_data(data: dict[str, Any]) -> Model | None:
    """The stored model, or None if it was Python code."""
    if data["equations"] is None:
        return None
    model = Model(Equations.from_data(data["equations"]), data["bounds"], variables=data["variables"])
    plain: Any = {name: data[name] for name in _PLAIN} | {name: data[name] for name in _WHERE_SET if name in data}
    return model.replaced(initial=None if data["initial"] is None else as_tensor(data["initial"], CPU), **plain)


def check_same_model(model: Model, data: dict[str, Any], folder: Path) -> None:
    """Refuse a model other than the one whose results a folder holds."""
    if not isinstance(model, Model):
        raise InputError(f"model= takes a torchscape.Model, not {type(model).__name__}.")
    bounds, stored = as_tensor(data["bounds"], CPU), model_from_data(data)
    expected = _samples(stored, bounds) if stored else as_tensor(data["samples"], CPU)
    if model.size != len(bounds) or not torch.allclose(_samples(model, bounds), expected, rtol=1e-6, atol=1e-12):
        raise InputError(
            f"{folder} holds results for another model: its drift or its noise differs from that of {model.name}. "
            "Give the same model with the same parameters, or solve this one afresh."
        )


def source_copy(source: Source | None) -> tuple[dict[str, str] | None, dict[str, bytes]]:
    """The entry that names the copy of a model file, and that copy. Its name cannot clash with the user's file."""
    if source is None:
        return None, {}
    suffix = Path(source.filename).suffix
    copy = f"{SOURCE_PREFIX}{digest(source.content)[:8]}{suffix if suffix[1:].isalnum() else ''}"
    return {"filename": Path(source.filename).name, "copy": copy}, {copy: source.content}


def read_source(entry: dict[str, str] | None, folder: Path) -> Source | None:
    """The copy is there for people to read, so results open without it."""
    if entry is None or not (folder / Path(entry["copy"]).name).is_file():
        return None
    source = Source(entry["filename"], (folder / Path(entry["copy"]).name).read_bytes())
    return source if source_copy(source)[0] == entry else None


def model_identity(model: Model) -> str:
    """Changes with anything in a model that could change a result."""
    data = model_to_data(model)
    data.pop("estimated_box", None)
    if not model.equations:
        # Another machine may round the last digits differently.
        data["samples"] = [f"{value:.10g}" for value in _samples(model, model.bounds).flatten().tolist()]
        data["source"] = source_copy(model.source)[0]
    return digest(to_json(data))


def spread_points(bounds: Tensor, count: int) -> Tensor:
    """Points scattered over a box by an irrational rotation: the same in every version, unlike random ones."""
    numbers = torch.arange(1, count * len(bounds) + 1, dtype=torch.float64, device=CPU).reshape(count, -1)
    return torch.lerp(bounds[:, 0], bounds[:, 1], (numbers**2 * 0.6180339887498949) % 1)


def _samples(model: Model, bounds: Tensor) -> Tensor:
    """f, and D times a vector, at points all over a box."""
    x = spread_points(bounds, _SAMPLES)
    fractions = (x - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])
    with torch.no_grad():
        if model.diagonal_noise:
            noise = model.diffusion_diagonal(x) * fractions
        else:
            noise = (model.diffusion(x) @ fractions[..., None])[..., 0]
        return torch.stack([model.drift(x), noise]).nan_to_num()
