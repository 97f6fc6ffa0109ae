"""The master equation against its exact solutions."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchscape as ts
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import VARIABLES, const, variable
from torchscape.sampling.jumps import poisson

BIRTHS = "[run]\nnoise = 'jumps'\n[variables]\nX = [0, 4]\n[reactions]\n'-> X' = '1'\n'X ->' = 'X'"


def fits(counts, law):
    seen = np.bincount(np.asarray(counts).round().astype(int).ravel())
    expected = law.pmf(np.arange(len(seen))) * seen.sum()
    common = expected > 20
    return stats.chi2.sf(((seen - expected)[common] ** 2 / expected[common]).sum(), common.sum()) > 1e-3


@pytest.mark.parametrize("dt", [None, 0.003, 5.0])
def test_gillespie_is_exact_at_any_step(typed, dt):
    """From no molecules, the count is Poisson at every time."""
    runs = ts.simulate(typed(BIRTHS), 0.1, start=[0], walkers=50_000, time=0.7, dt=dt)
    counts = runs.final / 0.1
    assert runs.scheme == "gillespie" and (counts - counts.round()).abs().max() < 1e-12
    assert fits(counts, stats.poisson(10 * (1 - np.exp(-0.7))))


def test_a_conserved_total_gives_a_binomial(typed):
    model = typed("""
        [run]
        noise = "jumps"
        [variables]
        A = [0, 1]
        B = [0, 1]
        [initial]
        A = 1
        B = 0
        [reactions]
        "A -> B" = "A"
        "B -> A" = "3*B"
    """)
    runs = ts.simulate(model, 1 / 12, walkers=50_000, time=4.0)
    assert fits(12 * model.expand(runs.final)[..., 0], stats.binom(12, 0.75))


def test_no_reaction_takes_molecules_that_are_not_there(typed):
    """At a constant rate of removal this is a queue, whose length is geometric."""
    model = typed(BIRTHS.replace("= 'X'", "= '2'"))
    runs = ts.simulate(model, 0.5, start=[0], walkers=20_000, time=40.0, dt=1.0)
    assert runs.final.min() == 0 and fits(2 * runs.final, stats.geom(0.5, loc=-1))


def test_an_explosion_ends_and_is_counted(typed):
    with pytest.warns(RuntimeWarning, match="blew up"):
        runs = ts.simulate(typed(BIRTHS + "\n'2 X -> 3 X' = 'X^3'"), 0.5, start=[4], walkers=32, time=5.0, dt=0.5)
    assert runs.lost == 32


@pytest.mark.parametrize("mean", [0.02, 3, 5.9, 6.1, 40, 3000])
def test_leaps_are_poisson(mean):
    z = torch.randn((100_000, 2), generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    assert fits(Evaluator([poisson(const(mean), variable(0), variable(1))])({VARIABLES: z}), stats.poisson(mean))


def test_large_counts_leap_and_keep_their_moments(typed):
    runs = ts.simulate(typed(BIRTHS), 1e-5, walkers=2000)
    assert runs.scheme == "tau-leap" and abs(runs.mean - 1) < 4 * runs.mean_error
    assert runs.variance.item() == pytest.approx(1e-5, rel=0.03)
