"""Edge lists and barrier tables."""

import pytest
import torch

import torchscape as ts

EDGES = "Source Target Type\nmiR-200a ZEB1 2\nZEB1 miR-200a 2\nZEB1 ZEB1 1\nSNAI1 ZEB1 1\n"


@pytest.fixture
def saved(tmp_path):
    def load(text, name="table.csv", **parameters):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return ts.load(tmp_path / name, parameters=parameters)

    return load


@pytest.mark.parametrize(("parameters", "a", "n"), [({}, 10, 3), ({"a": 4, "n": 2.5}, 4, 2.5)])
def test_an_edge_list_is_a_hill_network(saved, parameters, a, n):
    model = saved(EDGES, "emt.topo", **parameters)
    m, z, s = 0.3, 0.6, 0.9
    on = a * (z**n + s**n)
    assert model.variables == ["miR-200a", "ZEB1", "SNAI1"]
    expected = [1 / (1 + a * z**n) - m, on / (1 + on) / (1 + a * m**n) - z, 1 - s]
    assert model.drift([m, z, s]).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("on", "off"), [("+", "-"), ("Activates", "INHIBITS"), ("1.0", "−1"), ("->", "-|")])
def test_words_and_signs_mean_the_same_as_numbers(saved, on, off):
    x = [0.3, 0.6, 0.9]
    spelt = saved(EDGES.replace(" 1\n", f" {on}\n").replace(" 2\n", f" {off}\n"))
    torch.testing.assert_close(spelt.drift(x), saved(EDGES).drift(x))


@pytest.mark.parametrize(
    "text",
    [
        "from,to,barrier\nA,B c,0.25\nB c,A,1.5\n",
        "Table 2: barriers\n\nFROM;To;Barrier\nA;B c;0,25\n;;\nB c;A;1,5\n",
        "to\tbarrier\tfrom\nB c\t2.5 × 10^−1\tA\nA\t1.5\tB c\n",
        '"from", "to", "barrier"\n"A", "B c", "0.25"\n# a remark\n"B c", "A", "1.5"\n',
    ],
)
def test_a_barrier_table_reads_the_same_however_it_is_laid_out(saved, text):
    assert saved(text).rows == (("A", "B c", 0.25), ("B c", "A", 1.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,barier\nA,B,1\n", "Did you mean 'barrier'"),
        ("from,to,barrier\nA,B,-1\n", "line 2.*negative"),
        ("from,to,barrier\nA,B,0,25\n", "line 2.*decimals with a point"),
        ("from,to,barrier\nA,B,\n", "line 2.*nothing under"),
        ("from,to,barrier\nA,A,1\n", "itself"),
        ("from\tto\tbarrier\nA\tB\t1,250\n", "decimals or thousands"),
        ("Source Target Type\nA B inhibts\n", "line 2.*Did you mean 'inhibits'"),
        ("Source Target Type\n", "no rows"),
        ("just some words\n", "format is not known"),
    ],
)
def test_a_table_that_is_wrong_or_ambiguous_names_the_cause(saved, text, message):
    with pytest.raises(ts.InputError, match=message):
        saved(text)


def test_published_edge_lists_load(shared):
    sizes = {path.name: ts.load(path).size for path in (shared / "networks").glob("*.t*po")}
    assert sizes == {"emt16.tpo": 16, "emt22.tpo": 22, "gastric48.topo": 48, "racipe_TS.topo": 3}
