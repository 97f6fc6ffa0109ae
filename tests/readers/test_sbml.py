"""The SBML reader, on small files whose equations are known."""

import pytest
from readers.sbml_files import birth_and_death, document, math, reaction, species

import torchscape as ts

EVENT = (
    '<event id="dose" useValuesFromTriggerTime="true">'
    f'<trigger initialValue="true" persistent="true">{math("time > 5")}</trigger><listOfEventAssignments>'
    f'<eventAssignment variable="k">{math("9")}</eventAssignment></listOfEventAssignments></event>'
)


@pytest.fixture
def load(tmp_path):
    def from_text(text, **options):
        (tmp_path / "model.xml").write_text(text, encoding="utf-8")
        return ts.load(tmp_path / "model.xml", **options)

    return from_text


def test_unequal_compartments_amounts_functions_and_local_parameters(load):
    model = load(
        document(
            FunctionDefinitions=f'<functionDefinition id="mm">{math("lambda(s, K, s/(K + s))")}</functionDefinition>',
            Compartments="".join(
                f'<compartment id="{n}" size="{v}" constant="true"/>' for n, v in (("cell", 2), ("core", 5))
            ),
            Species=species("F", 6, boundary=True) + species("A", 4) + species("B", 10, "core", as_amount=True),
            Parameters='<parameter id="k" value="7" constant="true"/><parameter id="d" constant="true"/>',
            InitialAssignments=f'<initialAssignment symbol="d">{math("k/2")}</initialAssignment>',
            Reactions=reaction("feed", ["F"], ["A"], "k*F")
            + reaction("enter", ["A"], ["B"], "k*A + mm(A, k)", '<localParameter id="k" value="3"/>')
            + reaction("decay", ["B"], [], "d*B"),
        )
    )
    a, b = 1.5, 0.4
    feed, enter, decay = 7 * 3, 3 * a + a / (3 + a), 3.5 * 5 * b
    assert model.variables == ["A", "B"] and model.initial.tolist() == [2, 2]
    assert model.drift([a, b]).tolist() == pytest.approx([(feed - enter) / 2, (enter - decay) / 5])
    noise = [(feed + enter) / 8, -enter / 20, -enter / 20, (enter + decay) / 50]
    assert model.diffusion([a, b]).flatten().tolist() == pytest.approx(noise)


def test_rules_give_a_drift_and_the_noise_is_said_to_be_additive(load):
    model = load(
        document(
            Parameters='<parameter id="x" value="0.5" constant="false"/><parameter id="cube" constant="false"/>',
            Rules=f'<assignmentRule variable="cube">{math("x^3")}</assignmentRule>'
            f'<rateRule variable="x">{math("x - cube")}</rateRule>',
        ),
        bounds={"x": (-2, 2)},
    )
    assert model.noise == "additive"
    assert [barrier.action for barrier in ts.landscape(model).barriers] == pytest.approx([0.25, 0.25], rel=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1, 1e7])
def test_the_automatic_box_finds_states_of_any_size_and_at_zero(load, size):
    x = f"(X/{size})"
    laws = reaction("grow", [], ["X"], f"{size}*101*{x}^2") + reaction("die", ["X"], [], f"{size}*(100*{x} + {x}^3)")
    points = ts.fixed_points(load(document(Species=species("X", size / 2), Reactions=laws)))
    assert (points.x.flatten() / size).tolist() == pytest.approx([0, 100, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (birth_and_death(Events=EVENT), r"events \(dose\).*--ignore-events"),
        (birth_and_death("k*delay(A, 1)"), "delay"),
        (birth_and_death("time*A"), "death has explicit time"),
        (birth_and_death(Rules=f"<algebraicRule>{math('k - 2')}</algebraicRule>"), "algebraic rule"),
        (birth_and_death("q*A"), "'q'"),
        (birth_and_death().replace("initialAmount", "initialAmout"), "Did you mean 'initialAmount'"),
        (birth_and_death()[:-30], "cut short"),
        (birth_and_death().replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml'), "entities"),
        (birth_and_death().replace("<listOfSpecies>", "<notes>" + "<p>" * 5000), "limit"),
        ("<html></html>", "not SBML"),
    ],
    ids=lambda value: value[:20] if len(value) < 60 else "",
)
def test_what_has_no_landscape_is_refused_by_name(load, text, message):
    with pytest.raises(ts.InputError, match=message):
        load(text)


def test_events_can_be_dropped_with_a_notice(load):
    model = load(birth_and_death(Events=EVENT), ignore_events=True, parameters={"k": 4})
    assert model.drift([1.0]).item() == -1
    assert any("Events are ignored: dose" in notice for notice in model.notices)


def test_a_compartment_of_no_dimension_keeps_the_size_that_it_is_given(load):
    point = '<compartment id="cell" spatialDimensions="0" size="4" constant="true"/>'
    assert load(birth_and_death(Compartments=point)).drift([1.0]).item() == (3 - 2) / 4
