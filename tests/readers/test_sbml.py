"""The SBML reader, on small files whose equations are known."""

import numpy as np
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
        (birth_and_death("k*delay(A, 1)"), "delay"),
        (birth_and_death(Rules=f"<algebraicRule>{math('k - 2')}</algebraicRule>"), "algebraic rule"),
        (birth_and_death("q*A"), "'q'"),
        (birth_and_death().replace("initialAmount", "initialAmout"), "Did you mean 'initialAmount'"),
        (birth_and_death()[:-30], "cut short"),
        (birth_and_death().replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml'), "entities"),
        (birth_and_death().replace("<listOfSpecies>", "<notes>" + "<p>" * 5000), "limit"),
        ("<html></html>", "web page"),
        ("<!doctype html><p>Not found<br>", "web page"),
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


def event(trigger, target, value, delay="", name="e"):
    return (
        f'<event id="{name}" useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">'
        f"{math(trigger)}</trigger>{delay and f'<delay>{math(delay)}</delay>'}<listOfEventAssignments>"
        f'<eventAssignment variable="{target}">{math(value)}</eventAssignment></listOfEventAssignments></event>'
    )


@pytest.mark.parametrize(
    ("events", "time", "k"),
    [
        (EVENT, 5, 2),
        (EVENT, 5.001, 9),
        (event("time == 1/3", "k", "7"), 100, 7),
        (event("time > 1 && time < 1.0001", "k", "7"), 1000, 7),
        (event("time >= 5", "k", "time", delay="2"), 6.9, 2),
        (event("time >= 5", "k", "time", delay="2"), 7, 5),
        (event("sin(time) < 0", "k", "k + 1"), 20, 5),
        (event("time >= k", "k", "2*k"), 33, 64),
        (event("time > 8", "k", "1", name="off") + event("time > 4", "k", "5", name="on"), 9, 1),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
def test_timed_events_are_applied_up_to_the_chosen_time(load, events, time, k):
    assert load(birth_and_death(Events=events), at_time=time).drift([1.0]).item() == pytest.approx(3 - k)
    assert load(birth_and_death(Events=events)).at_time(time).drift([1.0]).item() == pytest.approx(3 - k)


@pytest.mark.parametrize("text", [birth_and_death(Events=EVENT), birth_and_death("time*A")], ids=["event", "rate"])
def test_a_file_that_depends_on_time_has_no_landscape(load, text):
    with pytest.raises(ts.InputError, match="depends on time.*fates.*--at-time"):
        ts.landscape(load(text))


def test_events_and_rules_in_time_move_the_path_as_in_libroadrunner(load):
    doses = event("sin(time) < 0", "A", "A + 4", name="dose") + event("time >= 2", "k", "k/2", delay="0.5")
    swelling = f'<assignmentRule variable="cell">{math("1 + time/5")}</assignmentRule>'
    cell = '<compartment id="cell" constant="false"/>'
    text = birth_and_death("k*A*(2 + cos(time))", Events=doses, Rules=swelling, Compartments=cell)
    model = load(text)
    path = ts.fates(model, model.initial, 11, 0.01).paths[0]
    rows = np.searchsorted(path.t.numpy(), np.arange(11.0))  # none is the time of an event
    times = path.t[rows].tolist()
    expected = pytest.importorskip("roadrunner").RoadRunner(text).simulate(times=times, selections=["[A]"])
    assert path.x[rows, 0].tolist() == pytest.approx(expected[:, 0].tolist(), rel=0.01)


def test_an_event_on_a_conserved_species_is_refused_by_name(load):
    binding = reaction("on", ["A"], ["B"], "A") + reaction("off", ["B"], ["A"], "B")
    text = document(Species=species("A", 1) + species("B", 1), Reactions=binding, Events=event("time > 1", "A", "5"))
    with pytest.raises(ts.InputError, match="event e needs A.*conserved"):
        load(text)


def test_time_is_frozen_but_initial_assignments_are_not_made_again(load):
    start = f'<initialAssignment symbol="A">{math("k + time")}</initialAssignment>'
    model = load(birth_and_death("k*time*A", InitialAssignments=start, Events=EVENT), at_time=10)
    assert model.drift([1.0]).item() == 3 - 90 and model.initial.item() == 2
    assert any("frozen at 10" in notice and "k = 9" in notice for notice in model.notices)
    assert load(birth_and_death(Events=EVENT), at_time=10, parameters={"k": 4}).drift([1.0]).item() == -1


def test_an_event_that_the_state_sets_off_must_still_be_dropped(load):
    text = birth_and_death(Events=EVENT + event("A > 2", "k", "0"))
    for time in (None, 10):
        with pytest.raises(ts.InputError, match=r"events \(e\).*--ignore-events"):
            load(text, at_time=time)
    assert load(text, at_time=10, ignore_events=True).drift([1.0]).item() == 3 - 9


def rules(**variables):
    return document(
        Parameters="".join(f'<parameter id="{n}" value="{x}" constant="false"/>' for n, (x, _) in variables.items()),
        Rules="".join(f'<rateRule variable="{n}">{math(rate)}</rateRule>' for n, (_, rate) in variables.items()),
    )


def test_what_only_piles_up_is_set_aside_and_the_initial_state_is_marked(load):
    land = ts.landscape(
        load(rules(x=(2.5, "-(x - 1)*(x - 2)*(x - 3)"), made=(0, "x"), mass=(1, "mass*made/(1 + made)")))
    )
    assert land.variables == ["x"] and land.complete and any("Set aside" in note for note in land.notes)
    assert [state.x.item() for state in land.states] == pytest.approx([1, 3]) and land.skeleton.initial == "A2"


def test_a_fraction_is_searched_only_up_to_the_pole_of_its_rate(load):
    model = load(rules(m=(0.1, "2*(1 - m)/(0.01 + 1 - m) - m/(0.01 + m) + 0.1*(1 - m)")))
    assert 1 <= model.bounds[0, 1] < 1.01 and len(ts.fixed_points(model)) == 1


def test_a_voltage_gets_a_box_near_its_own_range(load):
    model = load(rules(V=(-60, "-(V + 70) - 30*n*(V + 90) + 200"), n=(0.1, "cosh(V/20)*(1/(1 + exp(-V/10)) - n)")))
    assert -300 < model.bounds[0, 0] < -60 and model.bounds[0, 1] < 300 and ts.landscape(model).complete


def test_a_total_that_only_the_summed_equations_conserve_is_removed(load):
    flows = [("a", ["A"], [], "A"), ("b", [], ["B"], "A"), ("c", ["B"], [], "3*B"), ("d", [], ["A"], "3*B")]
    model = load(document(Species=species("A", 1) + species("B", 3), Reactions="".join(reaction(*r) for r in flows)))
    assert model.expand(ts.fixed_points(model).x).tolist() == [pytest.approx([3, 1])]
