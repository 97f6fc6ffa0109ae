"""The commands and their options. Values are only parsed here; the library checks what they mean."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from torchscape.version import __version__

_MODEL_HELP = "a TOML, SBML, edge-list or barrier-table file, file.py:name, or the name of an example"
# The fields of the solver. None of them has a default here, so that a model's [run] section can supply it.
SOLVER_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "tolerance": (float, "X", "relative error of a converged barrier (default 1e-4)"),
    "optimizer": (str, "NAME", "auto, lbfgs, newton or adam (default auto)"),
    "starts": (int, "N", "first paths tried for each barrier (default 4)"),
    "max_elements": (int, "N", "the finest mesh (default 1024)"),
    "scheme": (str, "NAME", "adaptive, or paper for the fixed grid of Tang et al. (default adaptive)"),
    "steps": (int, "K", "time steps of the paper's scheme (default 100)"),
    "duration": (float, "T", "duration of the paper's scheme (default 20)"),
    "search_starts": (int, "N", "starting points of the search for fixed points"),
}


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

    examples = command("examples", "list the example models, or print one")
    examples.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("-o", "--output", type=_folder, metavar="DIR", help=f"where to write (default {default})")


def _common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--eps", type=_numbers, action="extend", metavar="X,Y", help="noise strengths, such as 0.1,1")
    parser.add_argument("--device", metavar="NAME", help="auto, cpu, cuda or cuda:N (default auto)")
    parser.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same results (default 0)")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    _assignments(group, "--set", "NAME=VALUE", _number, "change a parameter, or an SBML species' initial value")
    _assignments(group, "--bounds", "NAME=LOW:HIGH", _range, "where to look for states in one variable")
    group.add_argument("--noise", metavar="KIND", help="reactions or additive, for a reaction network")
    group.add_argument("--ignore-events", action="store_true", help="drop the events of an SBML model")


def _solver_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the solver")
    for name, (kind, metavar, purpose) in SOLVER_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=purpose)


def _assignments(group: Any, flag: str, form: str, parse: Callable[[str], Any], purpose: str) -> None:
    def assignment(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        if not name.strip():
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {form}")
        return name.strip(), parse(value)

    group.add_argument(flag, type=assignment, action="append", default=[], metavar=form, help=f"{purpose}; repeatable")


def _folder(text: str) -> str:
    if not text:  # most likely an unset shell variable
        raise argparse.ArgumentTypeError("the name is empty; use . for the current folder")
    return text


def _number(text: str) -> float:
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 2 or 0.5 or 1e-3")
    return value


def _numbers(text: str) -> list[float]:
    return [_number(part) for part in text.split(",")]


def _range(text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form LOW:HIGH, such as 0:10")
    low, high = map(_number, text.split(":"))
    return low, high
