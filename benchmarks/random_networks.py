"""Seeded random gene networks, with three forms of regulation."""

from pathlib import Path

import numpy as np

FORMS = ("edge list", "additive", "shifted")


def _edges(random: np.random.Generator, genes: int) -> dict[tuple[int, int], bool]:
    """Whether each edge activates. Some mutual inhibitions are planted, or few large networks would be multistable."""
    edges = {}
    for target in range(genes):
        for source in random.choice(genes, min(genes, random.integers(1, 4)), replace=False):
            edges[int(source), target] = bool(random.random() < 0.45)
    for _ in range(1 + genes // 12):
        a, b = map(int, random.choice(genes, 2, replace=False))
        edges |= {(a, b): False, (b, a): False}
    return edges


def _additive(random: np.random.Generator, inputs: list[tuple[int, bool]]) -> str:
    """Hill terms that add, as in the stem-cell networks of Li and Wang."""
    n = random.integers(3, 6)
    terms = [f"{'activation' if up else 'inhibition'}(g{j}, {random.uniform(0.25, 0.6):.3f}, {n})" for j, up in inputs]
    return f"({' + '.join(terms)})/{len(terms)}"


def _shifted(random: np.random.Generator, inputs: list[tuple[int, bool]]) -> str:
    """A product of shifted Hill functions, as in RACIPE, scaled to a top level of 1."""
    factors = []
    for j, up in inputs:
        fold, threshold, n = random.uniform(3, 30), random.uniform(0.1, 0.5), random.integers(2, 7)
        factors.append(
            f"({1 / fold:.4f} + {1 - 1 / fold:.4f}*{'activation' if up else 'inhibition'}(g{j}, {threshold:.3f}, {n}))"
        )
    return "*".join(factors)


def write_network(folder: Path, seed: int, fewest: int = 5, most: int = 40) -> Path:
    """The file of one network. The seed decides its form, and its number of genes."""
    random, form = np.random.default_rng([seed, 2017]), FORMS[seed % len(FORMS)]
    genes = round(fewest * (most / fewest) ** random.random())
    edges = _edges(random, genes)
    if form == "edge list":
        lines = ["Source Target Type", *(f"g{a} g{b} {1 if up else 2}" for (a, b), up in edges.items())]
    else:
        production = _additive if form == "additive" else _shifted
        lines = ["[variables]", *(f"g{i} = [0, 1]" for i in range(genes)), "[drift]"]
        for i in range(genes):
            lines.append(f'g{i} = "{production(random, [(a, up) for (a, b), up in edges.items() if b == i])} - g{i}"')
    file = folder / f"network{seed}.{'topo' if form == 'edge list' else 'toml'}"
    file.write_text("\n".join(lines) + "\n")
    return file
