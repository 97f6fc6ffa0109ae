"""The commands and their options. Values are only parsed here; the library checks what they mean."""

import argparse
from collections.abc import Callable
from typing import Any

from torchscape.commands import values
from torchscape.version import __version__

_MODEL_HELP = "a TOML, SBML, XPPAUT, Antimony, Boolean, edge-list or barrier-table file, file.py:name, or an example"
_START_HELP = "where all start: a state, or a point written as --start=-1,0"
# The fields of the solver. None of them has a default here, so that a model's [run] section can supply it.
SOLVER_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "tolerance": (float, "X", "relative error of a converged barrier (default 1e-4)"),
    "optimizer": (str, "NAME", "auto, lbfgs, newton or adam (default auto)"),
    "starts": (int, "N", "first paths tried for each barrier (default 4)"),
    "effort": (values.positive, "X", "try X times as many candidate routes (default 1)"),
    "max_elements": (int, "N", "the finest mesh (default 1024)"),
    "scheme": (str, "NAME", "adaptive, or paper for the fixed grid of Tang et al. (default adaptive)"),
    "steps": (int, "K", "time steps of the paper's scheme (default 100)"),
    "duration": (float, "T", "duration of the paper's scheme (default 20)"),
    "search_starts": (int, "N", "starting points of the search for fixed points"),
}
SLURM_OPTIONS = {
    "partition": ("NAME", "the partition"),
    "gpus": ("N", "GPUs for each task, as 1 or a100:1"),
    "cpus": ("N", "cores for each task (default 1, or one for each GPU)"),
    "time": ("LIMIT", "time for each task, as minutes or HH:MM:SS (default 60)"),
    "memory": ("SIZE", "memory for each task (default 4G, and more for each further worker)"),
    "account": ("NAME", "the account to charge"),
    "qos": ("NAME", "the quality of service"),
    "constraint": ("FEATURES", "what a node must have"),
}
# They have no defaults here either, so that a model's [figure] section can supply them.
FIGURE_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "xrange": (values.interval, "LOW:HIGH", "of the first axis; write --xrange=-1:1"),
    "yrange": (values.interval, "LOW:HIGH", "of the second"),
    "xscale": (str, "SCALE", "linear or log (default log where the states span decades)"),
    "yscale": (str, "SCALE", "likewise"),
    "cutoff": (values.positive, "PHI", "the highest potential that is drawn (default a little above the saddles)"),
    "levels": (values.numbers, "N|X,Y", "how many contours, or their potentials (default some in every well)"),
    "colours": (values.names, "SCALE|A,B", "a scale such as viridis, or colours from low to high"),
    "state_colours": (lambda text: _colours_of_states(values.names(text)), "A,B", "in their order, or as STATE=COLOUR"),
    "width": (str, "MM", "in print; or single or double, for 89 or 183 mm"),
    "height": (str, "MM", "in print"),
}
# The options that change a model as it is read, and so cannot go with a saved result.
MODEL_OPTIONS = ("set", "bounds", "noise", "ignore_events", "at_time", "racipe_row", "knockout", "overexpress")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchscape",
        description="Potential landscapes, barriers and rates of noisy multistable systems, by least action.",
        epilog="Try `torchscape report toggle`. Exit status: 0 done; 2 bad input; 3 results written, but in doubt.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchscape {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )

    run = command("run", "find the states, barriers and potentials of a model")
    run.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    _output(run, "results/MODEL")
    _common(run)
    _model_options(run)
    _solver_options(run)

    validate = command("validate", "check a saved landscape against simulated walkers")
    validate.add_argument("folder", type=values.folder, metavar="DIR", help="a result folder")
    _interpretation(validate, "a-type where it is available")
    validate.add_argument("--effort", type=values.positive, metavar="X", help="simulate X times as much (default 1)")
    _python_model(validate)
    _common(validate)

    report = command("report", "write the report of a result folder, or solve and validate a model first")
    report.add_argument("model", metavar="DIR_OR_MODEL", help=f"a result folder, or {_MODEL_HELP}")
    _output(report, "DIR, or results/MODEL")
    report.add_argument("--no-validate", action="store_true", help="do not check a model by simulation")
    _figure_options(report)
    _interpretation(report, "ito, and a-type beside it where that is available")
    _python_model(report)
    _common(report)
    _model_options(report)
    _solver_options(report, effort="try X times as many candidate routes, and simulate X times as much (default 1)")

    figure = command("figure", "draw one figure of saved results for print, or write the numbers behind it")
    figure.add_argument("folder", type=values.folder, metavar="DIR", help="a result folder")
    purpose = "such as contours (the default), surface, steady_flux or disconnectivity_tree"
    figure.add_argument("name", nargs="?", metavar="FIGURE", help=purpose)
    purpose = "a .svg, .pdf, .png, .csv or .html file; repeatable"
    figure.add_argument(
        "-o", "--output", type=values.folder, action="append", required=True, metavar="FILE", help=purpose
    )
    figure.add_argument("--eps", type=values.numbers, metavar="X,Y", help="noise strengths, for a figure that has any")
    figure.add_argument("--surface", action="store_true", help="draw steady_flux over the surface, not the map")
    _figure_options(figure)
    _markers(figure)
    _python_model(figure)
    _quiet(figure)

    measure = command("measure", "measure rates, escape times and occupancies by simulation, however rare the switches")
    measure.add_argument("model", metavar="DIR_OR_MODEL", help=f"the folder of a run, or {_MODEL_HELP}")
    _interpretation(measure, "a-type")
    measure.add_argument("--error", type=values.positive, metavar="X", help="relative standard error to aim at (0.1)")
    measure.add_argument("--shards", type=values.count, metavar="N", help="pieces to split the work into")
    _output(measure, "DIR, or results/MODEL")
    _python_model(measure)
    _common(measure)
    _cluster_options(measure)
    _model_options(measure)
    _solver_options(measure)

    sweep = command("sweep", "solve a model over a grid of parameters, many parameter sets, or its knock-downs")
    sweep.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    purpose = "equal steps; add :log for equal ratios, or list X,Y,Z; without COUNT, a range for --random"
    _assignments(sweep, "--vary", "NAME=LOW:HIGH:COUNT", values.grid_or_range, purpose)
    sweep.add_argument("--sets", metavar="FILE.csv", help="a row for each parameter set, a column for each parameter")
    sweep.add_argument(
        "--racipe-rows", type=values.rows, metavar="all|N,M", help="models of RACIPE's files beside a .topo"
    )
    sweep.add_argument(
        "--random", type=values.count, metavar="COUNT", help="draw sets from the ranges of --vary, or from RACIPE's"
    )
    sweep.add_argument("--measure", action="store_true", help="measure shares and escape times at --eps, by walkers")
    sweep.add_argument("--error", type=values.positive, metavar="X", help="their relative standard error (0.1)")
    _interpretation(sweep, "ito")
    sweep.add_argument(
        "--knockdown",
        type=values.names,
        nargs="?",
        const=True,
        metavar="X,Y",
        help="variables to knock down in turn; all if none is named",
    )
    sweep.add_argument("--fold", type=values.number, metavar="X", help="how many times faster they decay (default 10)")
    _assignments(sweep, "--decay", "X=RATE", values.number, "the rate of decay, where a drift has no term -g*X")
    _output(sweep, "results/MODEL-sweep")
    _common(sweep)
    _cluster_options(sweep)
    _model_options(sweep)
    _solver_options(sweep)

    scan = command("scan", "find the ranges of each parameter in which a model has several attractors")
    scan.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    scan.add_argument(
        "--vary",
        type=_name_and_range,
        action="append",
        default=[],
        metavar="NAME[=LOW:HIGH]",
        help="repeatable (default: every parameter, from a tenth to ten times its value)",
    )
    _output(scan, "results/MODEL-scan")
    _common(scan, eps=False)
    _model_options(scan)

    steer = command(
        "steer", "find small changes of parameters that make a state the deepest, or a pulse that leads there"
    )
    steer.add_argument("model", metavar="DIR_OR_MODEL", help=f"the folder of a run, or {_MODEL_HELP}")
    steer.add_argument("--to", required=True, metavar="STATE", help="its label or id")
    steer.add_argument(
        "--using",
        type=values.names,
        metavar="NAME,...",
        help="the parameters that may change, or patterns such as 'k*'",
    )
    steer.add_argument("--alternatives", type=values.count, metavar="N", help="how many to look for (default 3)")
    steer.add_argument("--most", type=values.count, metavar="N", help="parameters changed together (default 3)")
    steer.add_argument("--fold", type=values.number, metavar="X", help="the largest factor on a parameter (default 10)")
    steer.add_argument("--margin", type=values.positive, metavar="X", help="how far below the others it must lie")
    steer.add_argument("--measure", action="store_true", help="confirm each alternative by Ito walkers")
    pulse = steer.add_argument_group("a pulse of the one parameter that --using names")
    pulse.add_argument("--limits", type=values.interval, metavar="LOW:HIGH", help="of its dose; write --limits=-1:1")
    pulse.add_argument("--share", type=values.positive, metavar="X", help="that must end in the state (default 0.9)")
    _fate_options(pulse, required=False)
    _output(steer, "DIR, or results/MODEL, or results/MODEL-pulse")
    _common(steer)
    _model_options(steer)
    _solver_options(steer, duration="of a pulse, from time 0; or else of the paper's scheme (default 20)")

    screen = command("screen", "knock out and overexpress each gene, and rank the changes by how they favour a state")
    screen.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    screen.add_argument("--to", metavar="STATE", help="the label or id of the state to favour")
    screen.add_argument("--genes", type=values.names, metavar="GENE,...", help="or patterns such as 'Gata*' (all)")
    screen.add_argument("--pairs", type=int, metavar="N", help="also try pairs among the N best changes (default 5)")
    screen.add_argument("--confirm", type=int, metavar="N", help="how many of the best walkers measure (default 3)")
    _output(screen, "results/MODEL-screen")
    _common(screen)
    _model_options(screen)
    _solver_options(screen)

    fit = command("fit", "fit parameters and the noise to counts of cells")
    fit.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    fit.add_argument("data", metavar="DATA.csv", help="counts or shares of cells in each state")
    purpose = "a parameter or eps, with its bounds; repeatable"
    fit.add_argument(
        "--vary", type=_name_and_range, action="append", required=True, metavar="NAME[=LOW:HIGH]", help=purpose
    )
    fit.add_argument("--starts", type=values.count, metavar="N", help="first guesses to fit from")
    _assignments(fit, "--schedule", "NAME=EXPRESSION_OR_CSV", str.strip, "drive a parameter, in the rows with a time")
    fit.add_argument(
        "--classify", choices=("basin", "nearest"), help="count a cell for its basin (default), or the nearest label"
    )
    _output(fit, "results/MODEL-fit")
    _common(fit)
    _model_options(fit)

    fates = command("fates", "predict the chance of ending in each basin, under a signal that may change in time")
    fates.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    _fate_options(fates, required=True)
    _assignments(
        fates, "--doses", "NAME=LOW:HIGH:COUNT", values.grid, "of pulses from time 0, for a map of fates", False
    )
    fates.add_argument("--durations", type=values.grid, metavar="LOW:HIGH:COUNT", help="of those pulses")
    _output(fates, "results/MODEL-fates")
    _common(fates)
    _model_options(fates)

    simulate = command("simulate", "run a large ensemble of walkers, in shards that are saved as they finish")
    simulate.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    simulate.add_argument("--walkers", type=values.count, metavar="N", help="at each eps (default 10000)")
    simulate.add_argument("--duration", type=values.positive, metavar="T", help="model time for each walker")
    simulate.add_argument("--dt", type=values.positive, metavar="X", help="the time step")
    simulate.add_argument("--burn-in", type=values.number, metavar="T", help="time that the statistics leave out")
    simulate.add_argument("--start", type=values.place, metavar="STATE_OR_POINT", help=_START_HELP)
    simulate.add_argument("--bins", type=values.count, metavar="N", help="of each histogram's axis (default 64)")
    simulate.add_argument("--shards", type=values.count, metavar="N", help="pieces to split the walkers into")
    _interpretation(simulate, "a-type")
    _output(simulate, "results/MODEL-simulation")
    _common(simulate)
    _cluster_options(simulate)
    _model_options(simulate)

    status = command("status", "say how far a sweep, a simulation or a measurement is")
    collect = command("collect", "write the results of such work from its finished pieces")
    for each in (status, collect):
        each.add_argument("folder", type=values.folder, metavar="DIR")
        _quiet(each)

    _quiet(command("doctor", "print versions and devices, and check the compiled kernels against plain torch"))

    examples = command("examples", "list the example models, or print one")
    examples.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("-o", "--output", type=values.folder, metavar="DIR", help=f"where to write (default {default})")


def _common(parser: argparse.ArgumentParser, *, eps: bool = True) -> None:
    if eps:
        purpose = "noise strengths, such as 0.1,1"
        parser.add_argument("--eps", type=values.numbers, action="extend", metavar="X,Y", help=purpose)
    parser.add_argument("--device", metavar="NAME", help="auto, cpu, cuda or cuda:N (default auto)")
    parser.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same results (default 0)")
    parser.add_argument(
        "--time-limit", type=values.positive, metavar="SECONDS", help="stop then, keep what is done, say what is not"
    )
    _quiet(parser)


def _quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    _assignments(group, "--set", "NAME=VALUE", values.number, "change a parameter, or an SBML species' initial value")
    _assignments(group, "--bounds", "NAME=LOW:HIGH", values.interval, "where to look for states in one variable")
    group.add_argument("--noise", metavar="KIND", help="reactions, jumps or additive, for a reaction network")
    group.add_argument("--at-time", type=values.number, metavar="T", help="freeze equations that depend on time at T")
    group.add_argument("--ignore-events", action="store_true", help="drop the events of the model")
    group.add_argument("--racipe-row", type=values.count, metavar="N", help="model N of RACIPE's files beside a .topo")
    for flag, purpose in (
        ("--knockout", "hold genes at zero"),
        ("--overexpress", "hold genes at the top of their ranges, or GENE=LEVEL"),
    ):
        group.add_argument(flag, type=values.names, action="extend", default=[], metavar="GENE,...", help=purpose)
    _markers(group)


def _markers(parser: Any) -> None:
    parser.add_argument("--markers", metavar="FILE.csv", help="name states by genes that are high or low in them")


def _figure_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the picture")
    group.add_argument("--axes", type=values.names, metavar="X,Y", help="the variables to draw the landscape over")
    for name, (kind, metavar, purpose) in FIGURE_OPTIONS.items():
        flags = dict.fromkeys(f"--{each.replace('_', '-')}" for each in (name, name.replace("colours", "colors")))
        group.add_argument(*flags, type=kind, metavar=metavar, help=purpose)
    group.add_argument(
        "--grid-seconds", type=values.positive, metavar="S", help="time for the map of the potential (20)"
    )


def _colours_of_states(items: list[str]) -> list[str] | dict[str, str]:
    return dict(item.rpartition("=")[::2] for item in items) if all("=" in item for item in items) else items


def _fate_options(group: Any, *, required: bool) -> None:
    group.add_argument("--start", type=values.place, required=required, metavar="STATE_OR_POINT", help=_START_HELP)
    group.add_argument("--time", type=values.positive, required=required, metavar="T", help="when fates are counted")
    _assignments(
        group, "--schedule", "NAME=EXPRESSION_OR_CSV", str.strip, "drive a parameter by a formula in t or a table"
    )
    group.add_argument("--error", type=values.positive, metavar="X", help="relative standard error to aim at (0.1)")


def _solver_options(parser: argparse.ArgumentParser, **purposes: str) -> None:
    group = parser.add_argument_group("the solver")
    for name, (kind, metavar, purpose) in SOLVER_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=purposes.get(name, purpose))


def _cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where it runs")
    group.add_argument(
        "--cluster", default="local", metavar="NAME", help="local (default), slurm, or a TOML file of Slurm options"
    )
    group.add_argument(
        "--workers", type=int, metavar="N", help="processes or Slurm tasks (default: a process for each core or GPU)"
    )
    group.add_argument("--no-wait", action="store_true", help="submit to Slurm and return")
    for name, (metavar, purpose) in SLURM_OPTIONS.items():
        group.add_argument(f"--{name}", metavar=metavar, help=f"Slurm: {purpose}")


def _interpretation(parser: argparse.ArgumentParser, default: str) -> None:
    choices = ("a-type", "ito", "stratonovich")
    parser.add_argument("--interpretation", type=str.lower, choices=choices, help=f"of the noise (default {default})")


def _python_model(parser: argparse.ArgumentParser) -> None:
    purpose = "the Python model that DIR was solved for, since a folder holds no code that runs"
    parser.add_argument("--model", dest="python_model", metavar="FILE.py:NAME", help=purpose)


def _name_and_range(text: str) -> tuple[str, tuple[float, float] | None]:
    name, equals, span = text.rpartition("=")
    return (name.strip(), values.interval(span)) if equals else (span.strip(), None)


def _assignments(
    group: Any, flag: str, form: str, parse: Callable[[str], Any], purpose: str, many: bool = True
) -> None:
    def assignment(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        if not name.strip():
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {form}")
        return name.strip(), parse(value)

    group.add_argument(
        flag, type=assignment, action="append", default=[], metavar=form, help=purpose + "; repeatable" * many
    )
