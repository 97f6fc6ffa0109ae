"""Random models for a network, drawn as RACIPE draws them (Huang et al., PLoS Comput Biol 13:e1005456, 2017)."""

import numpy as np

from torchscape.model.model import Model
from torchscape.readers.edge_list import Edge
from torchscape.readers.racipe import RacipeEnsemble, racipe_equations

_PRODUCTION, _DECAY, _FOLD, _STEEPEST = (1, 100), (0.1, 1), (1, 100), 6
_THRESHOLD = (0.02, 1.98)  # times the median level of the regulator
_SAMPLES = 20_000


def edges_in(model: Model) -> list[Edge]:
    """Those of the edge list that a model was read from; none for any other model."""
    genes, edges = set(model.variables), []
    for name in model.parameters:
        for word, activates in ((".activates.", True), (".inhibits.", False)):
            source, _, target = name.partition(word)
            edges += [Edge(source, target, activates)] * ({source, target} <= genes)
    return edges


def median_level(activators: int, inhibitors: int) -> float:
    """Of a gene whose regulators are themselves unregulated. A threshold near it is passed in about half the models."""
    random = np.random.default_rng(0)

    def free(count: int) -> np.ndarray:
        return random.uniform(*_PRODUCTION, (count, _SAMPLES)) / random.uniform(*_DECAY, (count, _SAMPLES))

    inputs = free(activators + inhibitors)
    thresholds = np.median(level := free(1)) * random.uniform(*_THRESHOLD, inputs.shape)
    off = 1 / (1 + (inputs / thresholds) ** random.integers(1, _STEEPEST + 1, inputs.shape))
    on, floor = np.concatenate([1 - off[:activators], off[activators:]]), 1 / random.uniform(*_FOLD, inputs.shape)
    return float(np.median(level * (floor + (1 - floor) * on).prod(0)))


def draw_ensemble(model: Model, count: int, seed: int, noise: str | None = None) -> RacipeEnsemble:
    """For the network of an edge list. A larger count with the same seed begins with the same models."""
    genes, edges, noise = model.variables, edges_in(model), noise or "reactions"
    inputs = {gene: [edge.activates for edge in edges if edge.target == gene] for gene in genes}
    medians = {gene: median_level(sum(signs), len(signs) - sum(signs)) for gene, signs in inputs.items()}
    ranges: dict[str, tuple[float, float]] = {
        f"{kind}_of_{gene}": span for kind, span in (("Prod", _PRODUCTION), ("Deg", _DECAY)) for gene in genes
    }
    for source, target, activates in edges:
        link = f"_of_{source}To{target}"
        ranges["Trd" + link] = _THRESHOLD[0] * medians[source], _THRESHOLD[1] * medians[source]
        ranges |= {"Num" + link: (1, _STEEPEST + 1), ("Act" if activates else "Inh") + link: _FOLD}
    low, high = np.array([*ranges.values()]).T
    values = np.random.default_rng(seed).uniform(low, high, (count, len(ranges)))
    kinds = np.array([name[:3] for name in ranges])
    values = np.where(kinds == "Num", np.floor(values), np.where(kinds == "Inh", 1 / values, values))
    equations = racipe_equations(genes, edges, list(ranges), noise)
    return RacipeEnsemble(model.name, genes, equations, noise, list(ranges), dict(enumerate(values.tolist(), 1)))
