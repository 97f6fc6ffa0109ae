"""Many parameter sets in one batch against single runs, their states against SciPy and RACIPE, and their gradients.

The networks are read from the folder networks/ in TORCHSCAPE_SHARED. SETS is the number of RACIPE's models.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from harness import Figure, in_fresh_process, timed
from scipy.integrate import odeint

import torchscape as ts
from torchscape.common.arguments import CPU
from torchscape.dynamics.batch_survey import survey_together
from torchscape.dynamics.survey import survey
from torchscape.kernels.select import field_for
from torchscape.readers.racipe_draws import draw_ensemble, edges_in

_SINGLES, _RACIPE_STARTS = 20, 100
_MEMORY = """
import sys, numpy, torchscape
torchscape.landscapes(torchscape.load("toggle"), {"a": numpy.linspace(4, 8, int(sys.argv[1]))})
"""


def _against_singles(name: str, model: ts.Model, sets: list[dict[str, float]], target: float) -> Iterator[Figure]:
    ts.landscapes(model, sets[:8])
    batched, lands = timed(lambda: ts.landscapes(model, sets), 1)
    rows = range(0, len(sets), max(1, len(sets) // _SINGLES))
    ts.landscape(model)
    alone, singles = timed(lambda: [ts.landscape(model.with_parameters(sets[row])) for row in rows], 1)
    each, one = batched / len(sets), alone / len(rows)
    detail = f"{1e3 * each:.3g} ms against {1e3 * one:.3g} ms; {sum(land.complete for land in lands)} complete"
    yield Figure(f"{len(sets):,} sets of {name}", one / each, "times the pace", at_least=target, detail=detail)
    differ = 0
    for row, single in zip(rows, singles, strict=True):
        ours, theirs = (sorted(barrier.action for barrier in land.barriers) for land in (lands[row], single))
        differ += len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=0.01, atol=0)
    yield Figure("Those that differ from single runs", differ, f"of {len(rows)}", at_most=0)


def _by_scipy(model: ts.Model, links: list, random: np.random.Generator) -> np.ndarray:
    """As RACIPE does it: trajectories from scattered starts, here all as one system for LSODA."""
    value, genes = model.parameters, model.variables
    source, target = ([genes.index(getattr(link, end)) for link in links] for end in ("source", "target"))
    names = [f"_of_{link.source}To{link.target}" for link in links]
    threshold, power = (np.array([value[kind + name] for name in names]) for kind in ("Trd", "Num"))
    fold = np.array([value.get("Act" + name) or value["Inh" + name] for name in names])
    production, decay = (np.array([value[f"{kind}_of_{gene}"] for gene in genes]) for kind in ("Prod", "Deg"))
    into = np.eye(len(genes))[target]

    def drift(flat: np.ndarray, _: float) -> np.ndarray:
        x = flat.reshape(-1, len(genes))
        shifted = (fold + (1 - fold) / (1 + (x[:, source].clip(0) / threshold) ** power)) / fold.clip(1)
        return (production * np.exp(np.log(shifted) @ into) - decay * x).ravel()

    starts = production / decay * 10 ** random.uniform(-4, 0, (_RACIPE_STARTS, len(genes)))
    band = len(genes) - 1
    ends = odeint(drift, starts.ravel(), [0, 500], ml=band, mu=band, rtol=1e-6, mxstep=10**5)[-1].reshape(starts.shape)
    return np.array([x for k, x in enumerate(ends) if not np.isclose(ends[:k], x, rtol=0.05, atol=0).all(1).any()])


def _our_states(models: list[ts.Model]) -> list[np.ndarray]:
    fields = [field_for(model, CPU) for model in models]
    found = [skeleton or survey(field) for field, skeleton in zip(fields, survey_together(fields, 0), strict=True)]
    return [each.points.x[each.points.stable].numpy() for each in found]


def _missed(theirs: list[np.ndarray], ours: list[np.ndarray]) -> int:
    return sum(
        not np.isclose(b, x, rtol=0.05, atol=0).all(1).any() for a, b in zip(theirs, ours, strict=True) for x in a
    )


def _states(folder: Path) -> Iterator[Figure]:
    ensemble, published = ts.load_racipe(folder / "TS.topo"), {}
    for line in (line.split() for file in folder.glob("TS_solution_*.dat") for line in file.read_text().splitlines()):
        published[int(line[0])] = 2 ** np.array(line[2:], float).reshape(-1, 4)
    models, links, random = [*map(ensemble, published)], edges_in(ts.load(folder / "TS.topo")), np.random.default_rng(0)
    seconds, ours = timed(lambda: _our_states(models), 2)
    baseline, scipy = timed(lambda: [_by_scipy(model, links, random) for model in models], 1)
    detail = (
        f"{seconds:.2g} s against {baseline:.2g} s; SciPy lacks {_missed(ours, scipy)} and we {_missed(scipy, ours)}"
    )
    yield Figure("States and saddles of 100 sets, against states by SciPy", baseline / seconds, "times", detail=detail)
    theirs = [*published.values()]
    detail = f"of {sum(map(len, theirs))}; we find {_missed(ours, theirs)} more"
    yield Figure("RACIPE's own states that we lack", _missed(theirs, ours), "", at_most=0, detail=detail)


def _gradients(name: str, model: ts.Model) -> Figure:
    leaves = {n: torch.tensor(value, dtype=torch.float64, requires_grad=True) for n, value in model.parameters.items()}
    solve, land = timed(lambda: ts.landscape(model.with_parameters(leaves)), 2)

    def all_of_them() -> None:
        rates = land.log_rates(0.1)
        total = land.positions.sum() + land.actions.sum() + land.potentials.sum() + rates[rates.isfinite()].sum()
        total.backward()
        land.sensitivities()

    seconds = timed(all_of_them, 1)[0]
    return Figure(
        f"All gradients of {name}", seconds / solve, "solves", at_most=0.5, detail=f"{len(leaves)} parameters"
    )


def measure() -> Iterator[Figure]:
    random = np.random.default_rng(0)
    sets = [{"a": a, "b": b} for a, b in random.uniform(1.5, 8, (2000, 2))]
    yield from _against_singles("toggle", ts.load("toggle"), sets, 20)
    (_, few, _), (_, many, _) = (in_fresh_process([sys.executable, "-c", _MEMORY, str(n)]) for n in (2048, 8192))
    detail = f"{few:.2f} GB for 2,048 sets, and {many:.2f} GB for 8,192"
    yield Figure("Peak memory for each further set", 1e6 * (many - few) / 6144, "kB", detail=detail)
    yield from (_gradients(name, ts.load(name)) for name in ("emt16", "stem_cell52"))
    yield _gradients("toggle", ts.load("toggle", {"a": 5.5}))
    if not (shared := os.environ.get("TORCHSCAPE_SHARED")):
        return
    networks, count = Path(shared, "networks"), int(os.environ.get("SETS", 1000))
    yield from _states(networks / "racipe")
    emt = ts.load(networks / "emt16.tpo")
    yield _gradients("emt16.tpo", emt)
    sets = [{"a": a, "n": n} for a, n in random.uniform((6, 2.5), (16, 4), (256, 2))]
    yield from _against_singles("emt16.tpo, in a and n", emt, sets, 5)
    for file in ("racipe/TS.topo", "emt16.tpo"):
        ensemble = draw_ensemble(ts.load(networks / file), count, seed=0)
        sets = [ensemble(row).parameters for row in ensemble.rows]
        yield from _against_singles(f"{Path(file).name}, as RACIPE draws them", ensemble(1), sets, 5)
