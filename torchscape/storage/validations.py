"""The validations in a result folder: the latest one for each interpretation."""

from operator import attrgetter
from pathlib import Path

from torchscape.sampling.integrator import INTERPRETATIONS
from torchscape.storage.codec import Arrays, encode
from torchscape.storage.parts import open_records, save_part
from torchscape.storage.tables import to_csv
from torchscape.validation.verdicts import Validation

_PARTS = {name: f"validation-{name}" for name in INTERPRETATIONS}
VALIDATION_FILES = tuple(f"{part}.{suffix}" for part in _PARTS.values() for suffix in ("json", "npz", "csv"))
_COLUMNS = ("kind", "subject", "state", "predicted", "sampled", "error", "verdict")


def save_validation(check: Validation, folder: str | Path, run: str | None = None) -> Path:
    """Add a validation to the folder of its landscape, and return its table.

    Args:
        check: What `validate` returned. It replaces an earlier one of the same interpretation.
        folder: Where its landscape is saved.
        run: The folder's fingerprint when the work began. If other results are there by now, nothing is saved.

    >>> land = ts.landscape(ts.load("schloegl"))
    >>> ts.save_validation(ts.validate(land, interpretation="ito", time_limit=0), land.save("results")).name
    'validation-ito.csv'
    """
    part = _PARTS[check.interpretation]
    arrays: Arrays = {}
    data = {"verdict": check.verdict, **encode(check, arrays, "")}
    rows = (
        (pair.eps or trial.eps, trial.interpretation, trial.method, trial.verdict, *attrgetter(*_COLUMNS)(pair))
        for trial in check.trials + check.beside
        for pair in trial.comparisons
    )
    table = to_csv(("eps", "interpretation", "method", "trial_verdict", *_COLUMNS), rows)
    save_part(folder, part, data, arrays, run=run, beside={f"{part}.csv": table})
    return Path(folder, f"{part}.csv")


def open_validations(folder: str | Path) -> list[Validation]:
    """The saved validations that belong to the results now in `folder`, A-type first.

    >>> ts.open_validations(ts.landscape(ts.load("schloegl")).save("fresh"))
    []
    """
    return open_records(folder, Validation, _PARTS.values())
