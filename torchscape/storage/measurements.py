"""The measurements in a result folder: the latest one for each interpretation, and what a report added to it."""

from pathlib import Path

from torch import Tensor

from torchscape.sampling.answers import MEASURED
from torchscape.sampling.results import Measurement
from torchscape.storage.codec import Arrays, encode
from torchscape.storage.folder import MEASUREMENT_PARTS, open_landscape
from torchscape.storage.parts import open_records, run_id, save_part
from torchscape.storage.tables import noise_tables, to_csv

_ENDS = (".json", ".npz", ".csv", "-rates.csv", "-passages.csv")
MEASUREMENT_FILES = tuple(part + end for part in MEASUREMENT_PARTS for end in _ENDS)
_COLUMNS = ("occupancy", "occupancy_error", "escape_time", "escape_time_error", "step_bias")


def save_measurement(
    measured: Measurement, folder: str | Path, run: str | None = None, *, beside: bool = False
) -> Path:
    """Add a measurement to the folder of its landscape, and return its table of states.

    Args:
        measured: What `measure` returned. It replaces an earlier one of the same interpretation.
        folder: Where its landscape is saved.
        run: The folder's fingerprint when the work began. If other results are there by now, nothing is saved.
        beside: Keep the earlier one, and save this as measurement-INTERPRETATION-more.

    >>> land = ts.landscape(ts.load("schloegl"))
    >>> ts.save_measurement(ts.measure(land, 0.2, interpretation="ito"), land.save("results")).name
    'measurement-ito.csv'
    """
    part, arrays = f"measurement-{measured.interpretation}{'-more' * beside}", Arrays()
    levels, states = list(enumerate(measured.eps)), list(enumerate(measured.states))
    basis = measured.process, MEASURED

    def of_pairs(name: str, values: Tensor | None, errors: Tensor | None) -> bytes:
        rows = []
        if values is not None and errors is not None:
            known, ids = values > 0, measured.states
            cells = zip(known.nonzero().tolist(), values[known].tolist(), errors[known].tolist(), strict=True)
            rows = [(measured.eps[e], ids[i], ids[j], value, error, *basis) for (e, i, j), value, error in cells]
        return to_csv(("eps", "from", "to", name, f"{name}_error", "process", "basis"), rows)

    of_states = (
        (eps, state, measured.labels[i], measured.methods[e], *(float(getattr(measured, c)[e, i]) for c in _COLUMNS))
        + basis
        for e, eps in levels
        for i, state in states
    )
    tables = {
        f"{part}.csv": to_csv(("eps", "state", "label", "method", *_COLUMNS, "process", "basis"), of_states),
        f"{part}-rates.csv": of_pairs("rate", measured.rates, measured.rates_error),
        f"{part}-passages.csv": of_pairs("passage_time", measured.passage_time, measured.passage_time_error),
    }
    if run in (None, run_id(folder)):
        others = open_records(folder, Measurement, [name for name in MEASUREMENT_PARTS if name != part])
        tables |= noise_tables(open_landscape(folder, device="cpu"), [measured, *others])
    save_part(folder, part, encode(measured, arrays, ""), arrays, run=run, beside=tables)
    return Path(folder, f"{part}.csv")


def open_measurements(folder: str | Path) -> list[Measurement]:
    """The saved measurements that belong to the results now in `folder`, A-type first.

    Last come any that a report added, for noise strengths that those had not sampled.

    >>> ts.open_measurements(ts.landscape(ts.load("schloegl")).save("fresh"))
    []
    """
    return open_records(folder, Measurement, MEASUREMENT_PARTS)
