"""torchscape simulate"""

import argparse
from pathlib import Path

from torchscape.commands.inputs import cluster_options, given, load_equations, output_folder
from torchscape.commands.status import submitted, unfinished
from torchscape.commands.terminal import DONE, paragraphs, remarks, table
from torchscape.common.arguments import Progress
from torchscape.common.text import counted
from torchscape.jobs.simulation import simulate_sharded
from torchscape.sampling.results import Ensemble

_OPTIONS = ("eps", "interpretation", "start", "walkers", "dt", "burn_in", "bins", "shards", "seed", "device")


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    options = cluster_options(args) | given(args, *_OPTIONS)
    model, folder = load_equations(args, progress), output_folder(args, "-simulation")
    runs = simulate_sharded(model, folder=folder, time=args.duration, progress=progress, **options)
    return (submitted(folder), DONE) if runs is None and args.no_wait else outcome(runs, folder)


def outcome(runs: Ensemble | None, folder: Path) -> tuple[str, int]:
    """What a finished or collected simulation prints, and its exit status."""
    if runs is None:
        return unfinished(folder)
    settings = zip(runs.eps, runs.time, runs.burn_in, runs.dt, runs.lost.tolist(), strict=True)
    moments = (
        (eps, name, runs.mean[e, i].item(), f"{runs.mean_error[e, i]:.1g}", runs.variance[e, i].item())
        for e, eps in enumerate(runs.eps)
        for i, name in enumerate(runs.variables)
    )
    states = [
        (
            eps,
            state,
            runs.occupancy[e, i].item(),
            f"{runs.occupancy_error[e, i]:.1g}",
            int(runs.transitions[e, i].sum()),
        )
        for e, eps in enumerate(runs.eps)
        for i, state in enumerate(runs.states)
    ]
    output = paragraphs(
        f"Measured with {counted(runs.walkers, 'walker')} ({runs.process}) at each eps",
        table(("eps", "duration", "burn-in", "dt", "lost"), settings),
        table(("eps", "variable", "mean", "error", "variance"), moments, "moments.csv"),
        table(("eps", "state", "occupancy", "error", "exits"), states, "occupancy.csv") if states else "",
        remarks("Note", runs.notes),
        f"Saved in {folder}",
    )
    return output, DONE
