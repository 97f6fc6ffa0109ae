"""The result folder of one landscape."""

import json
from pathlib import Path
from typing import Any

from torchscape.common.arguments import CPU, Device, as_device, as_tensor, is_auto
from torchscape.errors import InputError
from torchscape.model.accumulators import without_accumulators
from torchscape.model.model import Model
from torchscape.potential.result import Landscape
from torchscape.potential.sensitivity import Sensitivities, parameter_count, sensitivities
from torchscape.sampling.integrator import INTERPRETATIONS
from torchscape.sampling.results import Measurement
from torchscape.storage.codec import Arrays, encode, from_npz, read_json, reading, to_json, to_npz
from torchscape.storage.landscape_data import landscape_from_data, landscape_to_data
from torchscape.storage.model_data import (
    MODEL,
    check_same_model,
    model_from_data,
    model_to_data,
    read_source,
    source_copy,
)
from torchscape.storage.parts import (
    fingerprint,
    head_of,
    holds_run,
    open_records,
    part_files,
    read_checked,
    versions,
)
from torchscape.storage.store import RESULT, check_kind, check_writable, digest, write_files
from torchscape.storage.tables import TABLES, noise_tables, result_tables, to_csv

PATHS, SENSITIVITIES, NOTES = "paths.npz", "sensitivities", "result-notes.txt"
MEASUREMENT_PARTS = tuple(f"measurement-{name}{more}" for more in ("", "-more") for name in INTERPRETATIONS)
# The weights of a large network are not parameters that anyone would rank.
_MOST_MODULE_PARAMETERS = 1000


def check_folder(folder: str | Path) -> None:
    """Refuse now a folder that `save_folder` would refuse after the work is done."""
    extras = (f"{SENSITIVITIES}{suffix}" for suffix in (".json", ".npz", ".csv"))
    check_writable(folder, (RESULT, PATHS, MODEL, NOTES, *TABLES, *extras))
    check_kind(Path(folder), RESULT)


def save_folder(land: Landscape, folder: str | Path) -> Path:
    """Write a landscape in one step. Validations and reports of a different, earlier run go with that run."""
    folder = Path(folder)
    check_folder(folder)
    data, files = landscape_files(land)
    data["versions"] = versions()
    run = fingerprint(data)
    unchanged = holds_run(folder, run)
    measurements = open_records(folder, Measurement, MEASUREMENT_PARTS) if unchanged else []
    files |= result_tables(land, data) | noise_tables(land, measurements)
    slopes = sensitivities(land) if _has_sensitivities(land) else None
    files |= _sensitivity_files(land, slopes, run) if slopes else {}
    remarks = [f"Problem: {text}" for text in land.problems]
    remarks += [f"Note: {text}" for text in (*land.notes, *(slopes.notes if slopes else ()))]
    files[NOTES] = "".join(f"{line}\n" for line in remarks).encode(errors="backslashreplace")
    write_files(folder, {**files, RESULT: to_json(data)}, keep=lambda name: unchanged)
    land.folder = folder
    return folder


def landscape_files(land: Landscape) -> tuple[dict[str, Any], dict[str, bytes]]:
    """A landscape as data, and the files that the data names."""
    data, arrays = landscape_to_data(land)
    data["source"], files = source_copy(land.source)
    files[PATHS] = to_npz(arrays)
    if land.model:
        files[MODEL] = to_json(model_to_data(land.model))
    data["digests"] = {name: digest(files[name]) for name in (PATHS, MODEL) if name in files}
    return data, files


def open_landscape(folder: str | Path, *, model: Model | None = None, device: Device = "auto") -> Landscape:
    head = head_of(folder)
    if head.name != RESULT:
        raise InputError(
            f"{head.parent} holds a {head.stem}, not one landscape. Give the folder of a `torchscape run`."
        )
    land = read_landscape(head, read_json(head), model, device)
    land.folder = head.parent
    return land


def read_landscape(head: Path, data: dict[str, Any], model: Model | None, device: Device) -> Landscape:
    """What `landscape_files` gave, with its files beside `head`."""
    folder, chosen = head.parent, as_device(device)
    with reading(head):
        arrays = from_npz(read_checked(folder / PATHS, data["digests"][PATHS]))
        source = read_source(data["source"], folder)
        if MODEL in data["digests"]:
            stored = json.loads(read_checked(folder / MODEL, data["digests"][MODEL]))
            if model is not None:
                model = without_accumulators(model) if isinstance(model, Model) else model
                check_same_model(model, stored, folder)
                model = model.replaced(bounds=as_tensor(stored["bounds"], CPU))
            elif model := model_from_data(stored):
                model = model.replaced(source=source)
        elif model is not None:
            raise InputError(f"{folder} was not saved with a model, so it takes none. Leave the model out.")
        land = landscape_from_data(data, arrays, model, chosen)
    land.source, land.automatic = source, is_auto(device)
    return land


def open_sensitivities(folder: str | Path) -> Sensitivities | None:
    """The saved sensitivities, or None where the model has no parameters or there is no barrier."""
    return next(iter(open_records(folder, Sensitivities, [SENSITIVITIES])), None)


def _has_sensitivities(land: Landscape) -> bool:
    count = parameter_count(land.model) if land.model and land.barriers else 0
    return bool(count and land.model and (land.model.equations or count <= _MOST_MODULE_PARAMETERS))


def _sensitivity_files(land: Landscape, slopes: Sensitivities, run: str) -> dict[str, bytes]:
    arrays: Arrays = {}
    files = part_files(SENSITIVITIES, encode(slopes, arrays, ""), arrays, run)
    subjects = [("barrier", barrier.source, barrier.saddle, barrier.target) for barrier in land.barriers]
    subjects += [("potential", state.id, None, None) for state in land.states]
    rows = (
        (*subject, name, value, slope, value * slope)
        for subject, row in zip(subjects, slopes.barriers.tolist() + slopes.potentials.tolist(), strict=True)
        for name, value, slope in zip(slopes.parameters, slopes.values.tolist(), row, strict=True)
    )
    header = ("quantity", "state", "saddle", "to", "parameter", "value", "derivative", "scaled")
    return {**files, f"{SENSITIVITIES}.csv": to_csv(header, rows)}
