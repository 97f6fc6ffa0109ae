"""Many parameter sets in one batch."""

import numpy as np
import pytest
import torch

import torchscape as ts
from torchscape.kernels.llvm import runtime

HILL = """
[parameters]
a = 5
n = 2
[variables]
u = [0, 9]
v = [0, 9]
[drift]
u = "a / (1 + max(v, 0)^n) - u"
v = "5 / (1 + max(u, 0)^n) - v"
"""


def barriers(land):
    return {(b.source, b.saddle, b.target): b.action for b in land.barriers}


def test_each_set_has_its_closed_form(well):
    r, d = np.linspace(-0.5, 2, 40), np.linspace(0.5, 3, 40)
    lands = ts.landscapes(well, {"r": r, "d": d})
    assert all(land.complete for land in lands)
    assert [len(land.states) for land in lands] == [1 + (each > 0) for each in r]
    for land, depth in zip(lands, r**2 / (4 * d), strict=True):
        assert [b.action for b in land.barriers] == pytest.approx([depth] * len(land.barriers), rel=1e-4)


def test_a_batch_agrees_with_single_runs_and_no_value_compiles_anything(typed, monkeypatch):
    model, random = typed(HILL), np.random.default_rng(0)
    sets = {"a": random.uniform(2, 8, 24), "n": np.r_[1, 2, 3, 4, random.uniform(1.5, 5, 20)]}
    ts.landscapes(model, {"a": np.linspace(4, 6, 8)})
    monkeypatch.setattr(runtime, "cached", lambda *_: pytest.fail("a kernel was compiled"))
    lands = ts.landscapes(model, sets)
    monkeypatch.undo()
    assert {len(land.states) for land in lands} == {1, 2}
    for row in range(0, 24, 4):
        single = ts.landscape(model.with_parameters({name: values[row] for name, values in sets.items()}))
        assert lands[row].model.parameters == single.model.parameters
        assert barriers(lands[row]) == pytest.approx(barriers(single), rel=2e-4)
        torch.testing.assert_close(lands[row].rates(0.2), single.rates(0.2), rtol=1e-2, atol=0)


def test_a_bad_set_neither_stops_nor_taints_the_rest(well):
    lands = ts.landscapes(well, [{"d": d} for d in (1, -1, 2, 0, 4, 1, 1, 1, 1, 1)])
    assert [land.complete for land in lands[:5]] == [True, False, True, False, True]
    assert not lands[1].states and lands[1].problems
    assert [lands[row].barriers[0].action for row in (0, 2, 4)] == pytest.approx([1 / 4, 1 / 8, 1 / 16], rel=1e-4)


def test_the_size_of_a_batch_does_not_grow_with_the_sets(well, monkeypatch):
    from torchscape.potential import sets

    sizes, solve = [], sets.solve_together
    monkeypatch.setattr(sets, "_MOST_SETS", 16)
    monkeypatch.setattr(sets, "solve_together", lambda models, *a: sizes.append(len(models)) or solve(models, *a))
    r = np.random.default_rng(0).uniform(0.5, 2, 40)
    assert [land.barriers[0].action for land in ts.landscapes(well, {"r": r})] == pytest.approx(r**2 / 4, rel=1e-4)
    assert sum(sizes) == 40 and max(sizes) <= 16


def test_racipes_own_states_are_among_ours(shared):
    folder = shared / "networks" / "racipe"
    ensemble, theirs = ts.load_racipe(folder / "TS.topo"), {}
    for line in (line.split() for file in folder.glob("TS_solution_*.dat") for line in file.read_text().splitlines()):
        theirs[int(line[0])] = 2 ** np.array(line[2:], float).reshape(-1, 4)
    rows = range(1, 13)
    for row, land in zip(rows, ts.landscapes(ensemble(1), [ensemble(r).parameters for r in rows]), strict=True):
        assert land.complete and land.model.bounds.tolist() == ensemble(row).bounds.tolist()
        gaps = np.abs(np.log2(theirs[row][:, None] / land.positions.numpy())).max(2)
        assert gaps.min(1).max() < 0.05, row


@pytest.mark.parametrize(
    "content",
    [
        b"r,d\n1.5,2\n0.5,1\n",
        b"\xef\xbb\xbfr;d\r\n1,5;2\r\n0,5;1\r\n;\r\n",
        b'My sets\n\n,"r","d"\n0,1.5,2\n1,0.5,1\n',
        "R\td\n1.5\t2.0E+00\n 0.5 \t1\n".encode("utf-16"),
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(well, tmp_path, content):
    (file := tmp_path / "sets.csv").write_bytes(content)
    assert [land.barriers[0].action for land in ts.landscapes(well, file)] == pytest.approx([9 / 32, 1 / 16], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,e\n1,2", "sets.csv.*line 1.*column 2.*'e'"),
        ("r,d\n1,2\n3,", "line 3, column 'd': The cell is empty"),
        ("r,d\n1,2\nabc,2", "line 3, column 'r'.*abc"),
        ("r,d\n1,2\n#DIV/0!,2", "line 3, column 'r'.*#DIV/0!"),
        ("r,d\n1,5,2", "line 2.*more cells"),
        ("r,d\n", "holds no set"),
    ],
)
def test_a_bad_table_is_refused_with_its_row_and_column(well, tmp_path, text, message):
    (file := tmp_path / "sets.csv").write_text(text)
    with pytest.raises(ts.InputError, match=message):
        ts.landscapes(well, file)


def test_a_label_stays_with_its_state_where_another_has_come_nearer(typed):
    model = typed("""
        [parameters]
        s = 0
        [variables]
        x = [-3, 6]
        [drift]
        x = "(x - s) - (x - s)^3"
        [states]
        left = { x = -1 }
        right = { x = 1 }
    """)
    moved = [ts.landscape(model.with_parameters({"s": 2})), *ts.landscapes(model, {"s": [2, 3]})]
    assert [[state.label for state in land.states] for land in moved] == [["left", "right"]] * 3
