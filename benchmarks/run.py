"""Prints every benchmark, or those named, as a Markdown table. Exits 1 if a target is missed."""

import importlib
import sys

from harness import Figure

NAMES = ("waits", "barriers", "scaling", "robustness", "ensembles", "sweep", "gpu")


def _row(figure: Figure) -> str:
    target = f"≥ {figure.at_least:g}" if figure.at_least else f"≤ {figure.at_most:g}" if figure.at_most else ""
    value = f"{float(f'{figure.value:.3g}'):,g} {figure.unit}"
    return f"| {figure.name} | {value} | {target}{'' if figure.holds else ', missed'} | {figure.detail} |"


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Choose from: {', '.join(NAMES)}.")
    print("| What | Measured | Target | Detail |\n| --- | --- | --- | --- |", flush=True)
    missed = False
    for name in names or NAMES:
        for figure in importlib.import_module(name).measure():
            print(_row(figure), flush=True)
            missed |= not figure.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
