"""What the states of many parameter sets have in common: phenotypes, their depths, and the parameters that matter."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchscape.common.display import ShownAsTable
from torchscape.common.text import listed
from torchscape.errors import check_count

_MOST_CLUSTERED, _MOST_PHENOTYPES = 2000, 12
_FAINT = 1e-4  # of a species' highest level: below it, levels count as one
_MARKERS, _AGREED = 3, 0.8
_FALSE_ALARMS = 0.05  # the chance that any parameter of one list is there by chance
Row = dict[str, Any]


@dataclass(frozen=True)
class Phenotypes(ShownAsTable):
    """The states of a sweep's S fully solved points, in K phenotypes, the commonest first."""

    names: tuple[str, ...]  #: P1, P2 and so on
    descriptions: tuple[str, ...]  #: the user's label, or the species that set each apart
    species: tuple[str, ...]
    centres: (
        np.ndarray
    )  #: (K, species) the mean of each, in standard deviations; of the logarithm where none is negative
    silhouette: float  #: from -1 to 1: how well the phenotypes are parted. Below about 0.25 they are hardly distinct.
    points: tuple[int, ...]  #: the positions of the S points in the sweep
    of_states: tuple[tuple[int, ...], ...]  #: at each of them, the number of each state's phenotype
    #: (S, K, K) the lowest barrier from each phenotype to each; NaN where there is none
    barriers: np.ndarray
    parameters: dict[str, np.ndarray]  #: (S,) the values of each that differs between the points

    def __repr__(self) -> str:
        return f"Phenotypes({len(self.names)} in {len(self.points)} sets)"

    @property
    def present(self) -> np.ndarray:
        """(S, K): whether each point has a state of each phenotype."""
        return np.array([np.isin(range(len(self.names)), own) for own in self.of_states])

    @property
    def depths(self) -> np.ndarray:
        """(S, K): the lowest barrier from each phenotype to any other; NaN where it is absent or alone."""
        return np.fmin.reduce(np.where(np.eye(len(self.names)), np.nan, self.barriers), axis=2)

    def combinations(self) -> list[tuple[tuple[str, ...], int]]:
        """Each group of phenotypes that exist together, and at how many points, the commonest first."""
        return Counter(tuple(self.names[k] for k in sorted(set(own))) for own in self.of_states).most_common()

    def cheapest(self) -> np.ndarray:
        """(K, K): at how many points the lowest way out of each phenotype leads to each other one."""
        return ((self.barriers == self.depths[..., None]) & ~np.eye(len(self.names), dtype=bool)).sum(0)

    def deciding(self, outcome: np.ndarray) -> list[tuple[str, float]]:
        """The parameters whose rank correlation with a number (S,) is beyond chance, the strongest first."""
        from scipy.stats import norm, rankdata

        known = np.isfinite(outcome)
        if known.sum() < 4 or not self.parameters:
            return []
        ranks = rankdata(np.array([outcome, *self.parameters.values()])[:, known], axis=1)
        ranks -= ranks.mean(1, keepdims=True)
        sizes = np.linalg.norm(ranks, axis=1)
        rho = ranks[1:] @ ranks[0] / np.maximum(sizes[1:] * sizes[0], 1e-300)
        chance = norm.isf(_FALSE_ALARMS / 2 / len(rho)) / math.sqrt(known.sum() - 1)
        found = [(name, float(r)) for name, r in zip(self.parameters, rho, strict=True) if abs(r) > chance]
        return sorted(found, key=lambda pair: -abs(pair[1]))

    def table(self) -> list[Row]:
        """One row for each phenotype."""
        rows = []
        for k, (present, depths) in enumerate(zip(self.present.T, self.depths.T, strict=True)):
            known, ways = depths[np.isfinite(depths)], self.cheapest()[k]
            quartiles = np.percentile(known, (25, 50, 75)).tolist() if len(known) else [None] * 3
            rows.append(
                {
                    "phenotype": self.names[k],
                    "description": self.descriptions[k],
                    "share_of_sets": present.mean().item(),
                }
                | dict(zip(("depth_lower_quartile", "depth_median", "depth_upper_quartile"), quartiles, strict=True))
                | {"cheapest_to": self.names[ways.argmax()] if ways.any() else None}
                | {
                    "presence_decided_by": _worded(self.deciding(present)),
                    "depth_decided_by": _worded(self.deciding(depths)),
                }
            )
        return rows


def _worded(correlations: list[tuple[str, float]]) -> str | None:
    return listed([f"{name} ({rho:+.2f})" for name, rho in correlations], _MARKERS) or None


def phenotypes_of(
    points: dict[int, Any], species: list[str], parameters: dict[str, list[float]], count: int | None
) -> Phenotypes:
    """From sweep points by position, each with at least one state."""
    if count is not None:
        check_count(count, "The number of phenotypes")
    states = [(point, state) for point in points.values() for state in point.states]
    places = [next(r["x"] for r in point.fixed_points + point.cycles if r["id"] == s["id"]) for point, s in states]
    scores = _scores(np.array([[x[name] for name in species] for x in places], float))
    clusters, silhouette = _clustered(scores, count)
    centres = np.array([scores[clusters == k].mean(0) for k in range(clusters.max() + 1)])
    labels = [
        [s["label"] for (_, s), c in zip(states, clusters, strict=True) if c == k and s["label"] != s["id"]]
        for k in range(len(centres))
    ]
    each = np.split(clusters, np.cumsum([len(point.states) for point in points.values()])[:-1])
    barriers = np.full((len(points), len(centres), len(centres)), np.nan)
    for lowest, point, own in zip(barriers, points.values(), each, strict=True):
        kind = {state["id"]: k for state, k in zip(point.states, own, strict=True)}
        for row in (row for row in point.barriers if row["to"] not in (None, row["from"])):
            way = kind[row["from"]], kind[row["to"]]
            lowest[way] = np.fmin(lowest[way], row["action"])
    values = {name: np.array(column, float)[list(points)] for name, column in parameters.items()}
    return Phenotypes(
        tuple(f"P{k + 1}" for k in range(len(centres))),
        tuple(_described(centres, k, species, labels[k], (clusters == k).sum()) for k in range(len(centres))),
        tuple(species),
        centres,
        silhouette,
        tuple(points),
        tuple(tuple(own.tolist()) for own in each),
        barriers,
        {name: column for name, column in values.items() if np.ptp(column) > 0},
    )


def _scores(levels: np.ndarray) -> np.ndarray:
    levels = np.nan_to_num(levels)
    top = np.abs(levels).max(0) + 1e-300
    positive = levels.min(0) > -1e-9 * top
    # Levels that span decades are compared by their logarithms. Their lowest is then the lowest that is not zero.
    floor = np.where(levels > 1e-12 * top, levels, top).min(0).clip(_FAINT**3 * top)
    values = np.where(positive, np.log(levels.clip(0) + np.where(levels.min(0) > 0, floor, _FAINT * top)), levels)
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 1e-6 * np.abs(values).max(0), spread, np.inf)


def _clustered(scores: np.ndarray, count: int | None) -> tuple[np.ndarray, float]:
    """Ward's clusters, as many as give the best mean silhouette, numbered by size. Also that silhouette."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import cdist

    sample = scores[np.random.default_rng(0).permutation(len(scores))[:_MOST_CLUSTERED]]
    if len(np.unique(sample.round(9), axis=0)) < 2:
        return np.zeros(len(scores), int), math.nan
    tree, distances = linkage(sample, "ward"), cdist(sample, sample)
    cuts = [fcluster(tree, k, "maxclust") - 1 for k in ([count] if count else range(2, _MOST_PHENOTYPES + 1))]
    silhouette, best = max(((_silhouette(distances, cut), cut) for cut in cuts), key=lambda pair: pair[0])
    nearest = cdist(scores, [sample[best == k].mean(0) for k in np.unique(best)]).argmin(1)
    return np.argsort(np.argsort(-np.bincount(nearest), kind="stable"))[nearest], silhouette


def _silhouette(distances: np.ndarray, clusters: np.ndarray) -> float:
    member = clusters[:, None] == np.unique(clusters)
    if member.shape[1] < 2:
        return math.nan
    sums, sizes = distances @ member, member.sum(0)
    others = (member @ sizes) - 1
    within, between = sums[member] / others.clip(1), np.where(member, np.inf, sums / sizes).min(1)
    return float(np.where(others > 0, (between - within) / np.maximum(between, within).clip(1e-300), 0).mean())


def _described(centres: np.ndarray, k: int, species: list[str], labels: list[str], size: int) -> str:
    if labels and (common := Counter(labels).most_common(1)[0])[1] >= _AGREED * size:
        return common[0]
    apart = centres[k] - centres.mean(0)
    markers = sorted(i for i in np.argsort(-np.abs(apart))[:_MARKERS] if abs(apart[i]) > 0.3 * np.abs(apart).max())
    return ", ".join(f"{species[i]} {'high' if apart[i] > 0 else 'low'}" for i in markers) or "all states"
