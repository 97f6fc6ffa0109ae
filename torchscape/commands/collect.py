"""torchscape collect"""

import argparse

from torchscape.commands import measure, simulate, sweep
from torchscape.commands.status import work_folder
from torchscape.common.arguments import Progress
from torchscape.jobs.measurement import MEASUREMENT, collect_measurement
from torchscape.jobs.pieces import read_plan
from torchscape.jobs.simulation_folder import collect_simulation
from torchscape.storage.store import SWEEP
from torchscape.sweeps.folder import collect_sweep


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    progress(f"Collecting {args.folder}")
    folder = work_folder(args.folder)
    head = read_plan(folder).get("head")
    if head == MEASUREMENT:
        return measure.outcome(collect_measurement(folder), folder)
    if head == SWEEP:
        return sweep.outcome(collect_sweep(args.folder))
    return simulate.outcome(collect_simulation(args.folder), args.folder)
