"""Antimony, .sif, RACIPE, and the parameters of edges and genes."""

import sys

import numpy as np
import pytest

import torchscape as ts
from torchscape.cli import main
from torchscape.readers.load import load_racipe

ANTIMONY = "model switch\n  -> u; a/(1 + v^2)\n  u -> ; u\n  -> v; a/(1 + u^2)\n  v -> ; v\n  a = 5; u = 1; v = 2\nend"


@pytest.fixture
def written(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def test_antimony(written):
    pytest.importorskip("antimony")
    model = ts.load(written("switch.ant", ANTIMONY), {"a": 10})
    assert model.noise == "reactions" and model.drift([1, 2]).tolist() == [1, 3]
    assert ts.load(written("well.ant", "x' = x - x^3\nx = 0.5")).bounds[0, 0] < -1
    with pytest.raises(ts.InputError, match="line 2"):
        ts.load(written("bad.ant", "a = 1\nS -> ; ; k*\n"))
    with pytest.raises(ts.InputError, match="line 2: import"):
        ts.load(written("bad.ant", '// import\nimport "switch.ant"'))


def test_without_antimony_the_message_says_how_to_get_it(written, monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(ts.InputError, match=r"pip install 'torchscape\[antimony\]'"):
        ts.load(written("switch.ant", ANTIMONY))


@pytest.mark.parametrize(
    "text",
    [
        "A\tinhibits\tB\tC\nB\tactivates\tA\n",
        "A inhibits B C\n\nB activates A\nlone",
        "source,relation,target\nA,2E+00,B\nA,-1,C\nB,1.0,A",
    ],
)
def test_sif_means_the_same_as_an_edge_list(written, text):
    model, plain = ts.load(written("net.sif", text)), ts.load(written("net.topo", "A B 2\nA C 2\nB A 1"))
    assert model.parameters == plain.parameters and model.equations.drift == plain.equations.drift


def test_each_edge_and_gene_has_its_own_parameter(written):
    file = written("net.topo", "A B 2\nB A 1")
    assert ts.load(file).drift([0.5, 1]).tolist() == pytest.approx([10 / 11 - 0.5, 1 / 2.25 - 1])
    model = ts.load(file, {"A.inhibits.B": 4, "A.production": 3, "B.decay": 2, "a": 20})
    assert model.drift([0.5, 1]).tolist() == pytest.approx([60 / 21 - 0.5, 1 / 11 - 2]) and model.bounds[0, 1] == 3


@pytest.fixture
def racipe(written):
    names = "Prod_of_A Prod_of_B Deg_of_A Deg_of_B Trd_of_BToA Num_of_BToA Inh_of_BToA Trd_of_AToB Num_of_AToB"
    written("net.prs", "Parameter\tMinimum_value\n" + "".join(f"{n}\t1\n" for n in [*names.split(), "Inh_of_AToB"]))
    written("net_parameters.dat", "1 2 5 5 1 1 1 2 1e-9 1 2 1e-9\r\n2 1 1.5 1.5 1 1 1 2 1e-9 1 2 1e-9\r\n")
    return written("net.topo", "Source Target Type\nA B 2\nB A 2")


def test_a_sweep_takes_all_of_racipes_rows(racipe, tmp_path, capsys):
    assert main(["sweep", str(racipe), "--noise", "additive", "--workers", "0", "-q", "-o", str(tmp_path / "all")]) == 0
    result = ts.open(tmp_path / "all")
    assert "median" in capsys.readouterr().out and not result.bifurcations
    assert list(result.by_state_count()) == [1, 2] and result.by_state_count()[2] == [pytest.approx(0.46384, abs=1e-4)]
    assert result.landscape(1).model.parameters["Prod_of_A"] == 1.5


def test_racipe_files_that_do_not_fit_are_refused(racipe, written):
    with pytest.raises(ts.InputError, match="no model 3"):
        ts.load(racipe, racipe_row=3)
    with pytest.raises(ts.InputError, match="net.prs: Act_of_AToB is missing"):
        ts.load(written("net.topo", "A B 1\nB A 2"), racipe_row=1)
    with pytest.raises(ts.InputError, match="other.prs"):
        ts.load(written("other.topo", "A B 1"), racipe_row=1)


def test_a_gene_that_racipe_knocked_down_stays_at_zero(written):
    edges = [f"{kind}_of_{edge}" for edge in ("BToA", "CToA", "AToB") for kind in ("Trd", "Num", "Inh")]
    names = [f"{kind}_of_{gene}" for kind in ("Prod", "Deg") for gene in "ABC"] + edges
    run = written("net_KD_3.prs", "\n".join(names))
    written("net_KD_3_parameters.dat", "1 2 5 5 0.000000 1 1 1 1 2 1e-9 1 1 0.1 1 2 1e-9")
    network = written("net.topo", "Source Target Type\nA B 2\nB A 2\nC A 2")
    land = ts.landscape(ts.load(network, racipe_row=1))
    assert land.complete and [state.x[2].item() for state in land.states] == pytest.approx([0, 0], abs=1e-12)
    written("two.prs", "\n".join(name for name in names if "C" not in name))
    written("two_parameters.dat", "1 2 5 5 1 1 1 2 1e-9 1 2 1e-9")
    plain = ts.landscape(ts.load(written("two.topo", "A B 2\nB A 2"), racipe_row=1))
    assert [b.action for b in land.barriers] == pytest.approx([b.action for b in plain.barriers], rel=2e-4)
    written("net_OE_1.prs", "")
    with pytest.raises(ts.InputError, match="net_KD_3.prs, net_OE_1.prs"):
        ts.load(network, racipe_row=1)
    assert ts.load(run, racipe_row=1).name == "net_KD_3, RACIPE model 1"


def test_racipes_own_states_are_at_rest(shared):
    folder = shared / "networks" / "racipe"
    ensemble = load_racipe(folder / "TS.topo")
    lines = [line.split() for file in folder.glob("TS_solution_*.dat") for line in file.read_text().splitlines()]
    misfits = []
    for number, _, *levels in lines:
        model, x = ensemble(int(number)), 2 ** np.array(levels, float).reshape(-1, 4)
        decay = np.array([model.parameters[f"Deg_of_{gene}"] for gene in model.variables])
        misfits += np.abs(model.drift(x).numpy() / (decay * x)).max(1).tolist()
    # RACIPE integrates for a fixed time, so some of its states are still on their way.
    assert len(lines) == 100 and np.quantile(misfits, 0.9) < 1e-3


def test_racipes_noise_is_that_of_production_and_decay(racipe):
    model = ts.load(racipe, {"Num_of_BToA": 1}, racipe_row=1)
    assert model.noise == "reactions" and model.diffusion([2, 1]).diagonal().tolist() == pytest.approx([2.25, 1])
    below, at, above = model.drift([[0, -1e-6], [0, 0], [0, 1e-6]])[:, 0].tolist()
    assert below - at == pytest.approx(at - above, rel=1e-4)
