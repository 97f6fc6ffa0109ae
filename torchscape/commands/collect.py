"""torchscape collect"""

import argparse

from torchscape.arguments import Progress
from torchscape.jobs.pieces import read_plan
from torchscape.storage.store import SWEEP


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    progress(f"Collecting {args.folder}")
    if read_plan(args.folder).get("head") == SWEEP:
        from torchscape.commands import sweep
        from torchscape.sweeps.folder import collect_sweep

        return sweep.outcome(collect_sweep(args.folder))
    from torchscape.commands import simulate
    from torchscape.jobs.simulation_folder import collect_simulation

    return simulate.outcome(collect_simulation(args.folder), args.folder)
