"""The measurements in a result folder: the latest one for each interpretation."""

from pathlib import Path

from torchscape.sampling.integrator import INTERPRETATIONS
from torchscape.sampling.results import Measurement
from torchscape.storage.codec import Arrays, encode
from torchscape.storage.parts import open_records, save_part
from torchscape.storage.tables import to_csv

_PARTS = {name: f"measurement-{name}" for name in INTERPRETATIONS}
MEASUREMENT_FILES = tuple(part + end for part in _PARTS.values() for end in (".json", ".npz", ".csv", "-rates.csv"))
_COLUMNS = ("occupancy", "occupancy_error", "escape_time", "escape_time_error", "step_bias")


def save_measurement(measured: Measurement, folder: str | Path, run: str | None = None) -> Path:
    """Add a measurement to the folder of its landscape, and return its table of states.

    Args:
        measured: What `measure` returned. It replaces an earlier one of the same interpretation.
        folder: Where its landscape is saved.
        run: The folder's fingerprint when the work began. If other results are there by now, nothing is saved.

    >>> land = ts.landscape(ts.load("schloegl"))
    >>> ts.save_measurement(ts.measure(land, 0.2, interpretation="ito"), land.save("results")).name
    'measurement-ito.csv'
    """
    part, arrays = _PARTS[measured.interpretation], Arrays()
    levels, states = list(enumerate(measured.eps)), list(enumerate(measured.states))
    of_states = (
        (eps, state, measured.labels[i], measured.methods[e], *(float(getattr(measured, c)[e, i]) for c in _COLUMNS))
        for e, eps in levels
        for i, state in states
    )
    of_pairs = (
        (eps, source, target, float(measured.rates[e, i, j]), float(measured.rates_error[e, i, j]))
        for e, eps in levels
        for i, source in states
        for j, target in states
        if measured.rates[e, i, j] > 0
    )
    tables = {
        f"{part}.csv": to_csv(("eps", "state", "label", "method", *_COLUMNS), of_states),
        f"{part}-rates.csv": to_csv(("eps", "from", "to", "rate", "rate_error"), of_pairs),
    }
    save_part(folder, part, encode(measured, arrays, ""), arrays, run=run, beside=tables)
    return Path(folder, f"{part}.csv")


def open_measurements(folder: str | Path) -> list[Measurement]:
    """The saved measurements that belong to the results now in `folder`, A-type first.

    >>> ts.open_measurements(ts.landscape(ts.load("schloegl")).save("fresh"))
    []
    """
    return open_records(folder, Measurement, _PARTS.values())
