import csv

import pytest
import torch

import torchscape as ts
from torchscape.jobs import simulation

OPTIONS = {"eps": [0.15, 0.3], "walkers": 1001, "time": 20.0, "dt": 0.01, "seed": 5}


def assert_same_counts(found, expected):
    for name in ("final", "lost", "transitions", "first_passage"):
        assert torch.equal(getattr(found, name), getattr(expected, name)), name
    assert torch.equal(found.histograms[0].counts, expected.histograms[0].counts)
    torch.testing.assert_close(found.variance, expected.variance)


@pytest.mark.parametrize(("shards", "workers"), [(1, 0), (7, 1)])
def test_shards_give_the_counts_of_an_unsharded_run(well, tmp_path, shards, workers):
    land = ts.landscape(well)
    whole = ts.simulate(land, **OPTIONS)
    assert whole.transitions.sum() > 100
    assert_same_counts(ts.simulate_sharded(land, folder=tmp_path, shards=shards, workers=workers, **OPTIONS), whole)
    assert_same_counts(ts.open(tmp_path), whole)
    with (tmp_path / "transitions.csv").open() as stream:
        row = next(row for row in csv.DictReader(stream) if (row["eps"], row["from"], row["to"]) == ("0.3", "A1", "A2"))
    assert float(row["transitions"]) == whole.transitions[1, 0, 1]


def test_only_a_failed_shard_is_run_again_and_another_seed_is_noticed(well, tmp_path, monkeypatch):
    begun, run_walkers = [], simulation.run_walkers

    def flaky(plan, begin, end, **options):
        begun.append(begin)
        if len(begun) == 2:
            raise RuntimeError("ECC error")
        return run_walkers(plan, begin, end, **options)

    def simulate(**options):
        return ts.simulate_sharded(well, folder=tmp_path / "out", shards=3, workers=0, **OPTIONS | options)

    monkeypatch.setattr(simulation, "run_walkers", flaky)
    assert simulate() is None and not (tmp_path / "out/simulation.json").exists()
    assert_same_counts(simulate(), ts.simulate(well, **OPTIONS))
    assert len(begun) == 4 and begun[3] == begun[1]
    for change in ({"seed": 6}, {"start": [0.5]}, {"interpretation": "ito"}):
        begun[:] = [None] * 2
        assert_same_counts(simulate(**change), ts.simulate(well, **OPTIONS | change))
        assert len(begun) == 2 + 3
