"""Where pieces run, and what to ask Slurm for."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchscape.common.text import decode
from torchscape.errors import InputError, suggestion
from torchscape.jobs.slurm import check_available

_NAME = r"\w[\w.,-]*"
# Each option ends up in a batch script, so only text of its own form passes.
_FORMS = {
    "partition": (_NAME, "a partition's name"),
    "gpus": (r"(\w[\w.-]*:)?\d+", "a count, or a type and a count such as a100:1"),
    "cpus": (r"[1-9]\d*", "a count"),
    "time": (r"\d+|(\d+-)?\d+:\d\d:\d\d", "minutes, HH:MM:SS or D-HH:MM:SS"),
    "memory": (r"[1-9]\d*[KMGT]B?", "a size with its unit, such as 16G"),
    "account": (_NAME, "an account's name"),
    "qos": (_NAME, "the name of a quality of service"),
    "constraint": (r"[\w.,&|*()\[\]-]+", "node features, such as a100|h100"),
    "workers": (r"[1-9]\d*", "a count"),
}


@dataclass(frozen=True)
class Cluster:
    """`slurm` holds the checked options of a job array, and is None for this machine."""

    slurm: dict[str, str] | None
    workers: int | None
    wait: bool


def as_cluster(
    cluster: str | Path | Mapping[str, Any], workers: int | None, wait: bool, folder: str | Path | None
) -> Cluster:
    if workers is not None and (not isinstance(workers, int) or workers < 0):
        raise InputError(f"workers must be a whole number, zero or more, not {workers!r}.")
    if cluster == "local":
        if not wait:
            raise InputError("Work on this machine cannot be left running. Drop --no-wait, or use --cluster slurm.")
        return Cluster(None, workers, wait)
    options = slurm_options(cluster)
    if workers is not None:
        options |= slurm_options({"workers": workers})
    if folder is None:
        raise InputError("Work on Slurm needs a folder that every node can see. Give folder=.")
    check_available(Path(folder))
    return Cluster(options, int(options["workers"]) if "workers" in options else None, wait)


def slurm_options(cluster: str | Path | Mapping[str, Any]) -> dict[str, str]:
    """The options of `slurm` (none), of a TOML file or of a dictionary, checked."""
    place = "" if isinstance(cluster, Mapping) else f"{cluster}: "
    options = cluster if isinstance(cluster, Mapping) else {} if cluster == "slurm" else _read(Path(cluster))
    for name, value in options.items():
        if name not in _FORMS:
            hint = suggestion(name, _FORMS)
            raise InputError(f"{place}{name!r} is not a cluster option.{hint} They are {', '.join(_FORMS)}.")
        if not re.fullmatch(_FORMS[name][0], str(value), re.ASCII):
            raise InputError(f"{place}{name} = {value!r} is not valid. Give {_FORMS[name][1]}.")
    return {name: str(value) for name, value in options.items()}


def _read(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(file.expanduser().read_bytes(), str(file)))
    except OSError as error:
        hint = suggestion(str(file), ("local", "slurm"))
        raise InputError(f"The cluster must be local, slurm or a TOML file; {file}: {error.strerror}.{hint}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{file} is not valid TOML: {error}. Write lines such as partition = "gpu".') from None
