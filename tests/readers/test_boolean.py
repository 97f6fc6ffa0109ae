"""Logical models in each format, and the table of regulators."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchscape as ts

BNET = "targets, factors\nSig, Sig\nA, (A | Sig) & !B\nB, B & !A | 0\n"
X = [0.3, 0.8]


@pytest.fixture
def saved(tmp_path):
    def load(name, text, beside=(), **parameters):
        for each, content in {name: text, **dict(beside)}.items():
            (tmp_path / each).write_text(content, encoding="utf-8")
        return ts.load(tmp_path / name, parameters)

    return load


def hill(x, n=4, k=0.5):
    return (1 + k**n) * max(x, 0) ** n / (max(x, 0) ** n + k**n)


def switch(signal):
    a, b = map(hill, X)
    return pytest.approx([(1 - (1 - a) * (1 - signal)) * (1 - b) - X[0], b * (1 - a) - X[1]])


def over_corners(rule, levels):
    corners = (bits for bits in itertools.product((False, True), repeat=len(levels)) if rule(*bits))
    return sum(math.prod(p if on else 1 - p for p, on in zip(levels, bits, strict=True)) for bits in corners)


def rules_at_corners(model):
    corners = torch.tensor(list(itertools.product((0.0, 1.0), repeat=model.size)), dtype=torch.float64)
    return dict(zip(map(tuple, corners.int().tolist()), (model.drift(corners) + corners).tolist(), strict=True))


def apply(op, *terms):
    return f"<apply><{op}/>{''.join(terms)}</apply>"


def level(op, name, value):
    return apply(op, f"<ci> {name} </ci>", f"<cn type='integer'> {value} </cn>")


def qual(species, transitions):
    """`transitions` gives for each output its inputs' attributes and {level: formula}."""
    parts = [f"<qual:qualitativeSpecies {attributes}/>\n" for attributes in species]
    parts = ["<qual:listOfQualitativeSpecies>\n", *parts, "</qual:listOfQualitativeSpecies><qual:listOfTransitions>\n"]
    for output, inputs, terms in transitions:
        parts += ["<qual:transition><qual:listOfInputs>", *(f"<qual:input {each}/>" for each in inputs)]
        parts += [f"</qual:listOfInputs><qual:listOfOutputs><qual:output qual:qualitativeSpecies='{output}'/>"]
        parts += ["</qual:listOfOutputs><qual:listOfFunctionTerms><qual:defaultTerm qual:resultLevel='0'/>"]
        parts += [f"<qual:functionTerm qual:resultLevel='{n}'><math>{f}</math></qual:functionTerm>" for n, f in terms]
        parts += ["</qual:listOfFunctionTerms></qual:transition>\n"]
    return f"<sbml xmlns:qual='q'><model>{''.join(parts)}</qual:listOfTransitions></model></sbml>"


RULES = st.recursive(
    st.sampled_from([*"abcd", "True", "False"]),
    lambda rule: st.one_of(
        st.builds("not {}".format, rule),
        st.builds("({})".format, rule),
        st.builds("{} {} {}".format, rule, st.sampled_from(["and", "or"]), rule),
    ),
    max_leaves=14,
)


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(RULES, st.lists(st.floats(-0.2, 1.2), min_size=4, max_size=4))
def test_the_drift_is_the_sum_over_corners_in_each_text_format(saved, rule, x):
    rules = {"a": "not b", "b": "c", "c": "d", "d": "a", "y": rule}
    signs = {node: text.replace("and", "&").replace("or", "|").replace("not ", "!") for node, text in rules.items()}
    files = {
        "m.txt": "".join(f"{node} *= {text}\n" for node, text in rules.items()),
        "m.bnet": "".join(f"{node}, {text}\n" for node, text in signs.items()),
        "m.bnd": "".join(f"Node {node} {{ logic = {text.replace('and', 'AND')}; }}\n" for node, text in rules.items()),
    }
    expected = over_corners(eval(f"lambda a, b, c, d: {rule}"), [hill(value, 2.5, 0.4) for value in x]) - 0.25
    for name, text in files.items():
        assert float(saved(name, text, n=2.5, k=0.4).drift([*x, 0.25])[4]) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.bnet", BNET),
        ("m.txt", "# no header\nA\t, (A||Sig)&&~B  # on\n\nB,B & NOT A"),
        ("m.csv", 'Table S1: rules;\nTargets;Functions;Remarks\nA;"all(any(A, Sig), !B)";x\n;;\nB;sumis(B, !A, 2)\n'),
        ("m.bn", "targets, factors, probabilities\nA, maj(A | Sig, !B, 0), 1\nB, B & (B ^ A), 1.0\nSig,\n"),
        ("m.txt", "#BOOLEAN RULES\nA = B = Random\n1: A* = (A or Sig) and not B\n1: B *= B and not A\n"),
        ("m.txt", "A = ( ( A ) OR ( Sig ) ) AND NOT ( B )\nB = ( B ) AND NOT ( A )\n"),
        ("m.bnd", "node Sig {}\nnode A { logic = B ? 0 : A + Sig >= 1; } /* ; */ node B { logic = B > A; }"),
    ],
)
def test_each_way_of_writing_the_rules_gives_one_model(saved, name, text):
    model = saved(name, text, Sig=0.3)
    assert model.variables == ["A", "B"] and model.parameters == {"n": 4, "k": 0.5, "Sig": 0.3}
    assert model.drift(X).tolist() == switch(0.3) and model.diffusion(X).tolist() == [[1, 0], [0, 1]]


def test_names_keep_their_signs_and_may_look_like_words_or_parameters(saved):
    model = saved("m.txt", "V-PPase *= Ca2+ and Not\nNot *= not 4EBP1\n4EBP1 *= PU.1 or k\nCa2+ = True\n")
    assert model.parameters == {"n": 4, "k": 0.5, "Ca2+": 1, "PU.1": 0, "k_input": 0}
    assert model.rules["Not"] == "!`4EBP1`" and set(model.rules["V-PPase"].split(" & ")) == {"`Ca2+`", "Not"}
    assert any("spelling: PU.1, k." in notice for notice in model.notices)


def test_a_constant_is_a_variable_until_it_is_set(saved):
    text = "A *= EGF\nEGF *= 0\nA = EGF = False\n"
    assert saved("m.txt", text).rules == {"A": "EGF", "EGF": "0"} and saved("m.txt", text).initial.tolist() == [0, 0]
    assert saved("m.txt", text, EGF=0.5).drift([0]).tolist() == [0.5]


def test_rules_with_many_regulators_stay_small(saved):
    names, levels = [f"g{i}" for i in range(24)], np.random.default_rng(0).uniform(0, 1, 24)
    pairs = " | ".join(f"{a} & {b}" for a, b in zip(names[:12], names[12:], strict=True))
    text = f"y, {pairs}\nz, maj({', '.join(names)})\nw, {' ^ '.join(names)}\n"
    model = saved("m.bnet", text, **dict(zip(names, levels, strict=True)))
    counts = np.array([1.0])
    for p in levels:
        counts = np.convolve(counts, [1 - p, p])
    expected = [1 - np.prod(1 - levels[:12] * levels[12:]), counts[13:].sum(), counts[1::2].sum()]
    assert model.drift([0, 0, 0]).tolist() == pytest.approx(expected, abs=1e-12)
    assert len(model.equations.to_data()["nodes"]) < 1000


NODES = """Node Sig { rate_up = 0; rate_down = 0; }
Node A {
  description = "keeps itself on; see // below";
  rate_up = $Low_A ? 0 : ($High_A ? 1E308/$nb_mutable : (@logic ? $u : 0));
  rate_down = $High_A ? 0 : ($Low_A ? 1E308/$nb_mutable : (@logic ? 0 : 1));
  logic = (A OR Sig) AND NOT B;
}
Node B { rate_up = 0; rate_down = A ? 1 : 0; }
"""
SETTINGS = "$Low_A = 0; $High_A = 0; $nb_mutable = 0;\n$v = 2; $u = 2 * $v; // fast\nmax_time = 5;\n"


@pytest.mark.parametrize(
    ("start", "signal"),
    [
        ("", 0),
        ("Sig.istate = TRUE;", 1),
        ("Sig.istate = -1;", 0),
        ("[Sig].istate = 0 [0] , 1 [1];", 1),
        ("[A, Sig].istate = (1 - 0.8) [1, 0], 0.8 [0, 1];", 1),
    ],
)
def test_maboss_takes_inputs_from_its_settings_and_names_the_rates_that_it_leaves_out(saved, start, signal):
    model = saved("m.bnd", NODES, {"m.cfg": SETTINGS + start})
    assert model.drift(X).tolist() == switch(signal)
    assert any("left out: A (1, 4)." in notice for notice in model.notices)
    assert any("at random" in notice for notice in model.notices) == ("-" in start)


def test_a_maboss_mutant_is_chosen_by_its_settings(saved):
    files = {"m_wild.cfg": SETTINGS, "m_high.cfg": SETTINGS + "$High_A = 1; $nb_mutable = 1;"}
    with pytest.raises(ts.InputError, match="Which of m_high.cfg, m_wild.cfg"):
        saved("m.bnd", NODES, files)
    model = saved("m_high.cfg", files["m_high.cfg"])
    assert model.rules["A"] == "1" and any("overrule the logic" in notice for notice in model.notices)


def test_maboss_leaks_follow_the_logic_or_else_the_faster_rate(saved):
    text = "Node A { logic = B; rate_up = @logic ? 1 : 0.01; } Node B { rate_up = A ? 0 : 2; rate_down = 0.1; }"
    assert saved("m.bnd", text).rules == {"A": "B", "B": "!A"}


def test_sbml_qual_uses_names_thresholds_and_initial_levels(saved):
    species = ["qual:id='S_1' qual:name='A'", "qual:id='S_2' qual:name='B'"]
    species += ["qual:id='S_3' qual:name='Sig' qual:constant='true' qual:initialLevel='1'"]
    signal = apply("geq", "<ci>S_3</ci>", "<ci>theta</ci>")
    on = apply("and", apply("or", level("eq", "S_1", 1), signal), apply("not", level("gt", "S_2", 0)))
    transitions = [("S_1", ["qual:id='theta' qual:thresholdLevel='1'"], [(1, on)])]
    transitions += [("S_2", [], [(1, apply("lt", "<ci>S_1</ci>", "<ci>S_2</ci>"))])]
    model = saved("m.sbml", qual(species, transitions))
    assert model.variables == ["A", "B"] and model.drift(X).tolist() == switch(1)


def test_a_node_with_several_levels_moves_one_step_towards_its_target(saved):
    terms = [(2, level("eq", "B", 1)), (1, apply("and", level("eq", "B", 0), level("geq", "A", 2)))]
    transitions = [("A", [], terms), ("B", [], [(1, level("eq", "A", 1))])]
    model = saved("m.xml", qual(["qual:id='A' qual:maxLevel='2'", "qual:id='B'"], transitions))
    assert model.variables == ["A_b1", "A_b2", "B"]
    rules = rules_at_corners(model)
    for a, b in itertools.product(range(3), range(2)):
        step = a + np.sign((2 if b else 1 if a == 2 else 0) - a)
        assert rules[a >= 1, a >= 2, b] == [step >= 1, step >= 2, a == 1]


def test_published_files_agree_with_aeons_reader(shared, saved):
    import biodivine_aeon as aeon

    for name in ("davidich2008_ginsim.sbml", "cortical_area_cellcollective.sbml"):
        network = aeon.BooleanNetwork.from_sbml((shared / "boolean" / name).read_text(encoding="utf-8"))
        ours, theirs = ts.load(shared / "boolean" / name), saved("m.bnet", network.to_bnet())
        order = [ours.variables.index(node) for node in theirs.variables]
        x = torch.rand(8, ours.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        torch.testing.assert_close(ours.drift(x)[:, order], theirs.drift(x[:, order]))


_TANGLE = "(" + " & ".join(f"a{i}" for i in range(30)) + ") | " + " | ".join(f"a{i} & b{i}" for i in range(30))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.bnet", "A, B\n\nB, A &\n", r"m\.bnet: line 3: A name is missing at the end"),
        ("m.bnet", "A, (B | A\n", "line 1: A bracket is never closed"),
        ("m.bnet", "A, RUNX 1\n", "line 1: An operator is missing before '1'"),
        ("m.bnet", "A, B\nB, A\nA, !B\n", "line 3: 'A' is defined twice, here and on line 1"),
        ("m.bnet", "A, A+B\nB, A\n", "line 1: 'A\\+B' has no rule"),
        ("m.bnet", "A, B[-2]\n", "line 1.*delays"),
        ("m.bnet", "targets, factors, probabilities\nA, B, 0.4\nA, !B, 0.6\n", "line 2.*probabilistic"),
        ("m.bnet", "A, __import__('os')\n", "line 1: An operator is missing"),
        ("m.bnet", "A, A\n", "No node has a rule"),
        pytest.param("m.bnet", "A, " + "(" * 50_000 + "B" + ")" * 50_000, "line 1.*nests deeper", id="deep"),
        pytest.param("m.bnet", f"A, {_TANGLE}", "line 1.*too intricate", id="tangled"),
        ("m.txt", "A *= B\nB = A and B\n", r"line 2.*write B \*="),
        ("m.txt", "A *= B or Random\n", "line 1.*random"),
        ("m.bnd", NODES, r"m\.bnd: line 4: \$Low_A needs m\.cfg, which is missing"),
        ("m.bnd", "Node A {\n logic = !A\n rate_up = 1; }", "line 2.*missing ;"),
        ("m.bnd", "Node A { logic = !A; }\nNode A { }", "line 2.*defined twice"),
        ("m.bnd", "Node A {\n logic = !A;\n rate_dwon = 1; }", "line 3.*Did you mean 'rate_down'"),
        ("m.bnd", "Node A { logic = A ? 0; }", "line 1.*lacks its ':'"),
        ("m.cfg", SETTINGS, "Put m.bnd beside it"),
        ("m.xml", qual(["qual:id='A'"], [("A", [], [(1, level("eq", "Z", 1))])]), "line 4: 'Z' is no species"),
        ("m.xml", qual(["qual:id='A'"], [("A", [], [(1, apply("sin", "<ci>A</ci>"))])]), "line 4.*<sin>"),
        ("m.xml", qual(["qual:id='A'"], [("A", [], [])] * 2), "line 5: 'A' is defined twice"),
        ("m.xml", "<!DOCTYPE sbml []>" + qual(["qual:id='A'"], []), "DOCTYPE"),
        ("t.tsv", "Node\tActivated by\tInhibited by\nC/EBPα\tC/EBPa\t\n", "line 2.*Did you mean 'C/EBPα'"),
        ("t.csv", "Node,Activated by,Inhibited by\nRUNX1,RUNX1,\nRUNX 1,,RUNX1\n", "line 3.*defined twice"),
        ("t.csv", "Node,Activated by,Inhibited by\nA,A,B,A\nB,A,\n", "line 2.*quotes"),
        ("t.csv", "Node,Activated by,Inhibted by\nA,A,\n", "line 1.*'Inhibited by'"),
    ],
)
def test_a_fault_is_named_with_its_line(saved, name, text, message):
    with pytest.raises(ts.InputError, match=message):
        saved(name, text)


def test_a_fault_in_the_settings_names_that_file(saved):
    with pytest.raises(ts.InputError, match=r"m\.cfg: line 4: There is no node 'Sgi'. Did you mean 'Sig'"):
        saved("m.bnd", NODES, {"m.cfg": SETTINGS + "Sgi.istate = 1;"})


@pytest.mark.parametrize("parameters", [{"Sig": 2}, {"k": 0}, {"n": 0.5}])
def test_parameters_out_of_range_are_refused(saved, parameters):
    with pytest.raises(ts.InputError, match="from [01] to"):
        saved("m.bnet", BNET, **parameters)


def test_an_edge_list_keeps_its_format_under_a_suffix_of_the_rules(saved):
    assert "A.inhibits.B" in saved("m.cfg", "Source Target Type\nA B 2\n").parameters


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ('Node\tActivated by\tInhibited by\nPU.1\t"PU.1,RUNX1"\t53\nRUNX1\t\tPU.1\n53\tRUNX1, 53\t\n', None),
        ('Table 1\n\nInhibitors;Gene;Activators\n53;PU.1;"PU.1;\nRUNX 1"\npu1;RUNX1;–\n;53;RUNX1 53\n', "'RUNX 1' is"),
    ],
)
def test_a_table_of_regulators_is_an_edge_list(saved, text, notice):
    edges = saved("e.topo", "PU.1 PU.1 1\nRUNX1 PU.1 1\n53 PU.1 2\nPU.1 RUNX1 2\nRUNX1 53 1\n53 53 1\n")
    table = saved("t.csv", text)
    assert table.variables == edges.variables and table.parameters == edges.parameters
    torch.testing.assert_close(table.drift([0.2, 0.5, 0.9]), edges.drift([0.2, 0.5, 0.9]))
    assert notice in table.notices[0] if notice else not table.notices
