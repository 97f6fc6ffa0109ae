"""Gillespie's method on one core: the whole of `simulate`, statistics included, against libroadrunner's."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import libsbml
import numpy as np
import roadrunner
import torch
from harness import Figure, timed

import torchscape as ts

# Name: (system size, duration, start, [(reactants, products, rate in concentrations)]).
NETWORKS = {
    "Schloegl": (
        50,
        2.0,
        {"X": 4},
        [({}, {"X": 1}, "8"), ({"X": 1}, {}, "14*X"), ({}, {"X": 1}, "7*X^2"), ({"X": 1}, {}, "X^3")],
    ),
    "a ring of 10 genes": (
        20,
        20.0,
        {f"{kind}{i}": 1 for kind in "mp" for i in range(10)},
        [
            reaction
            for i in range(10)
            for reaction in (
                ({}, {f"m{i}": 1}, f"2/(1 + p{(i - 1) % 10}^2)"),
                ({f"m{i}": 1}, {}, f"m{i}"),
                ({}, {f"p{i}": 1}, f"m{i}"),
                ({f"p{i}": 1}, {}, f"p{i}"),
            )
        ],
    ),
}
WALKERS, THEIR_WALKERS = 20_000, 300


def as_sbml(size: int, start: dict[str, int], reactions: list) -> str:
    """In a compartment of that size, so that amounts are counts of molecules."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell")
    cell.setSize(size)
    for name, value in start.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("cell")
        species.setInitialConcentration(value)
    for number, (reactants, products, rate) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{number}")
        reaction.setReversible(False)
        for name in start:
            create = reaction.createReactant if name in reactants else reaction.createProduct
            (create if name in reactants | products else reaction.createModifier)().setSpecies(name)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(f"cell*({rate})"))
    return libsbml.writeSBMLToString(document)


def by_roadrunner(sbml: str, duration: float) -> tuple[float, np.ndarray]:
    """The seconds inside `simulate` for each walker, and the final concentrations."""
    runner, seconds, finals = roadrunner.RoadRunner(sbml), 0.0, []
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size, runner.integrator.seed = False, 1
    for _ in range(THEIR_WALKERS):
        runner.reset()
        began = time.perf_counter()
        finals.append(np.array(runner.simulate(0, duration, 2))[-1, 1:])
        seconds += time.perf_counter() - began
    return seconds / THEIR_WALKERS, np.array(finals)


def _against(name: str, folder: Path, size: int, duration: float, start: dict[str, int], reactions: list) -> Figure:
    (folder / "model.xml").write_text(as_sbml(1, start, reactions))
    model = ts.load(folder / "model.xml", noise="jumps")
    options = {"start": [start[v] for v in model.variables], "walkers": WALKERS, "time": duration, "dt": duration / 16}
    seconds, runs = timed(lambda: ts.simulate(model, 1 / size, scheme="gillespie", device="cpu", **options), 2)
    theirs, finals = by_roadrunner(as_sbml(size, start, reactions), duration)
    gap = abs(finals[:, 0].mean() - float(runs.final[0, :, 0].mean())) / finals[:, 0].std() * THEIR_WALKERS**0.5
    assert gap < 4, f"the two simulators differ by {gap:.1f} standard errors"
    detail = f"{WALKERS / seconds:,.0f} against {1 / theirs:,.0f} trajectories a second"
    return Figure(
        f"Jumps of {name}, against libroadrunner", theirs * WALKERS / seconds, "times faster", 5, detail=detail
    )


def measure() -> Iterator[Figure]:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        for name, network in NETWORKS.items():
            yield _against(name, Path(folder), *network)
