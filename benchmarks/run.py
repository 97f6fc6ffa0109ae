"""Prints every benchmark, or those named, as a Markdown table. Exits 1 if a target is missed."""

import importlib
import multiprocessing
import sys

from harness import Figure

NAMES = (
    *("waits", "barriers", "routes", "potential", "scaling", "robustness", "integrators", "census", "ensembles"),
    *("jumps", "measure", "measure_networks", "formulas", "projection", "sweep", "triton_compile", "launches", "gpu"),
    *("fates", "fates_coverage", "boolean_models", "sets", "explorer", "pictures"),
    *("fit", "fit_coverage", "fit_network", "fit_stem_cells"),
)


def _row(figure: Figure) -> str:
    bounds = (("≥", figure.at_least), ("≤", figure.at_most))
    target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
    value = f"{float(f'{figure.value:.3g}'):,g} {figure.unit}"
    return f"| {figure.name} | {value} | {target}{'' if figure.holds else ', missed'} | {figure.detail} |"


def _measure(name: str) -> None:
    missed = False
    for figure in importlib.import_module(name).measure():
        print(_row(figure), flush=True)
        missed |= not figure.holds
    sys.exit(int(missed))


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Choose from: {', '.join(NAMES)}.")
    print("| What | Measured | Target | Detail |\n| --- | --- | --- | --- |", flush=True)
    failed = False
    for name in names or NAMES:
        # A child's peak memory starts from its parent's, so each benchmark has a process of its own.
        process = multiprocessing.get_context("spawn").Process(target=_measure, args=(name,))
        process.start()
        process.join()
        failed |= bool(process.exitcode)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
