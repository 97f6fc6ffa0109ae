"""torchscape collect"""

import argparse

from torchscape.arguments import Progress
from torchscape.runs.pieces import read_plan
from torchscape.runs.store import SWEEP


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    progress(f"Collecting {args.folder}")
    if read_plan(args.folder).get("head") == SWEEP:
        from torchscape.commands import sweep
        from torchscape.runs.sweep_folder import collect_sweep

        return sweep.outcome(collect_sweep(args.folder))
    from torchscape.commands import simulate
    from torchscape.runs.simulation_folder import collect_simulation

    return simulate.outcome(collect_simulation(args.folder), args.folder)
