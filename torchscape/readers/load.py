"""From a path, or the name of an example, to a model."""

import contextlib
import dataclasses
import gc
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from torchscape.common.files import bundled
from torchscape.common.text import WINDOWS, at, decode, encoding_of
from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits
from torchscape.model.checks import check_model
from torchscape.model.holds import held
from torchscape.model.model import Model, Source
from torchscape.model.request import NOISES, Noise, Request, as_choice, as_number, as_range, unknown
from torchscape.model.table import BarrierTable
from torchscape.readers.formats import FORMATS, format_of
from torchscape.readers.python import names_a_function, read_python
from torchscape.readers.racipe import RacipeEnsemble, has_ensemble, is_result, read_ensemble

_SUFFIXES = {".csv", ".xml", *(suffix for each in FORMATS for suffix in each.suffixes)}


def examples() -> dict[str, Path]:
    """The models that ship with the package, by name."""
    files = sorted(bundled("configs").iterdir())
    return {path.stem: path for path in files if path.suffix in _SUFFIXES and not path.name.startswith("cluster")}


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A large file makes millions of nodes and no cycles, and the collector would scan them again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_without_collection()
def load(
    source: str | Path,
    parameters: Mapping[str, float] | None = None,
    *,
    noise: Noise | None = None,
    ignore_events: bool = False,
    bounds: Mapping[str, Sequence[float]] | None = None,
    at_time: float | None = None,
    racipe_row: int | None = None,
    knockout: Sequence[str] = (),
    overexpress: Sequence[str] | Mapping[str, float] = (),
) -> Model | Any:  # Any stands for BarrierTable, so that no script has to rule it out before using a model
    """Read a model file of any format, or `file.py:name`. A table of barriers gives a `BarrierTable`.

    Args:
        source: A path, or the name of a shipped example.
        parameters: Values that replace the file's. In a reaction network, a species' name sets its initial value.
        noise: For a reaction network: its Langevin equation (the default), its master equation, or D = 1.
        ignore_events: Drop the events of a file, with a notice, instead of refusing it.
        bounds: (low, high) by variable name, in place of the file's range or the automatic one.
        at_time: Where the equations depend on time: the moment at which to freeze them.
        racipe_row: The number of a model in the RACIPE results that are given, or lie beside a .topo file.
        knockout: Genes to hold at zero.
        overexpress: Genes to hold at the top of their ranges, which is 1 for rules; or the level of each by name.

    >>> ts.load("toggle", {"a": 6}).drift([0, 1]).tolist()
    [3.0, 4.0]
    """
    for name, given in (("parameters", parameters), ("bounds", bounds)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"`{name}` must be a dictionary keyed by name, not {type(given).__name__}.")
    with at("at_time"):
        at_time = None if at_time is None else as_number(at_time)
    kind = None if noise is None else as_choice(noise, NOISES, "noise")
    request = Request(parameters or {}, kind, ignore_events, bounds or {}, at_time)
    path, attribute = _locate(str(source))
    origin = Source(path.name, content_of(path))
    text = "" if attribute else decode(origin.content, str(path))
    notices = []
    if not attribute and encoding_of(origin.content) == WINDOWS:
        notices.append("The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    with at(str(path)):
        if attribute and racipe_row is None:
            model = read_python(path, origin.content, attribute, request.parameters)
            if request.noise not in (None, model.noise):
                raise InputError("A Python model sets its own noise. Drop --noise, and change `diffusion` in the file.")
        elif racipe_row is not None:
            model = read_ensemble(path, kind)(racipe_row, **request.parameters)
        elif is_result(path):
            raise InputError("RACIPE's results hold many models. Choose one with --racipe-row N, or sweep them all.")
        else:
            found = format_of(text, path.name).read(text, str(path), request)
            if isinstance(found, BarrierTable):
                if knockout or overexpress:
                    raise InputError("A table of barriers has no genes to hold.")
                return dataclasses.replace(found, source=origin, notices=(*notices, *found.notices))
            model = found
            if has_ensemble(path):
                notices.append("RACIPE's parameter sets lie beside this file and are not used. See --racipe-row.")
        if (request.noise or model.defaults.get("noise")) not in (None, "additive", model.noise):
            raise InputError("This model has no reactions to take noise from. Use --noise additive, or leave it out.")
        model = model.replaced(source=origin, notices=[*notices, *model.notices], bounds=_box(model, bounds or {}))
        model = held(model if at_time is None else model.at_time(at_time), knockout, overexpress)
        check_model(model)
    return model


def load_racipe(source: str | Path, noise: Noise | None = None) -> RacipeEnsemble:
    """All the models that RACIPE drew for a .topo file. `sweep` solves them; calling it with a number gives one.

    Args:
        source: The .topo file, with NAME.prs and NAME_parameters.dat beside it. Or either of those, to choose a run.
        noise: As for `load`.

    >>> from pathlib import Path
    >>> _ = Path("A.topo").write_text("A A 1")
    >>> _ = Path("A.prs").write_text("Prod_of_A Deg_of_A Trd_of_AToA Num_of_AToA Act_of_AToA")
    >>> _ = Path("A_parameters.dat").write_text("1 2 50 0.5 40 4 20")
    >>> ts.load_racipe("A.topo")(1).parameters["Act_of_AToA"]
    20.0
    """
    path = _locate(str(source))[0]
    with at(str(path)):
        return read_ensemble(path, None if noise is None else as_choice(noise, NOISES, "noise"))


def load_builder(source: str) -> Callable[..., Model | BarrierTable] | None:
    """Where `file.py:name` names a function that makes models: a function from its keywords to the checked model."""
    path, attribute = _locate(source)
    with at(str(path)):
        if not (attribute and names_a_function(path, content_of(path), attribute)):
            return None
    return partial(_build, f"{path.resolve()}:{attribute}")


def _build(source: str, /, **parameters: float) -> Model | BarrierTable:
    return load(source, parameters)


def _locate(source: str) -> tuple[Path, str]:
    """The file, and for Python the name in it."""
    python = re.fullmatch(r"(.*\.py)(?::(\w*))?", source, re.DOTALL | re.IGNORECASE)
    if python and not python[2]:
        raise InputError(f"A Python file runs as code, so name the model in it: {python[1]}:model.")
    path = Path(python[1] if python else source)
    try:
        path = path.expanduser()
        if path.exists() and not path.is_dir():
            return path, python[2] if python else ""
        shipped = examples()
        for name, example in shipped.items():
            if source in (name, example.name):
                return example, ""
        if path.is_dir():
            raise InputError(f"{source or '.'} is a folder. Give a model file, or the name of an example.")
        nearby = [entry.name for entry in path.parent.glob("*.*")]
    except (OSError, RuntimeError) as error:
        raise InputError(f"{source} cannot be read: {error}.") from None
    hint = suggestion(path.name, [*shipped, *nearby])
    raise InputError(f"There is no file or example named {source!r}.{hint} `torchscape examples` lists the examples.")


def content_of(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            content = stream.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > limits.FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES >> 20} MB for a model file.")
    return content


def _box(model: Model, bounds: Mapping[str, Any]) -> Tensor:
    box = model.bounds.clone()
    for name, pair in bounds.items():
        with at(f"the range of {name}"):
            if name not in model.variables:
                error = unknown("variable", str(name), model.variables)
                raise InputError(f"This species follows from the others. {error}") if name in model.species else error
            box[model.variables.index(name)] = box.new_tensor(as_range(pair))
    return box
