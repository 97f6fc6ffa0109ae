import math

import pytest
from readers.xpp_oracle import EXAMPLES, INSTALLED, trajectory_gap

import torchscape as ts
from torchscape.expressions.numbers import values_at
from torchscape.model.equations import Equations

needs_xppaut = pytest.mark.skipif(not INSTALLED, reason="xppaut is not installed")

EVERYTHING = """# Every kind of statement that is read.
PAR a=5, B=2 c=0
number n=2
!half=a/2
hill(x,top)=top/(1+x**n)
gate=if(u>1)then(heav(v-1))else(mod(v,0.3))
u'=hill(V,A)-u+gate \\
  +c
dv/dt = half - b*v + sum(0,2)of(shift(w1,i')*i')
w[1..3]'=[j]-w[j]+atan2(u,-v)
%[4..5]
w[j]'=w[j-1]-2^3^.5*w[j]+2*u>1
%
aux total=u+v
init u=1.5
v(0)=2
w[1..3](0)=[j]
@ total=40, dt=.05
done
anything at all
"""


@pytest.fixture
def ode(tmp_path):
    def load(text, parameters=None, **options):
        (tmp_path / "model.ode").write_text(text, encoding="utf-8")
        return ts.load(tmp_path / "model.ode", parameters, **options)

    return load


def test_every_kind_of_statement(ode):
    model = ode(EVERYTHING, {"b": 3})
    assert model.variables == ["u", "v", "w1", "w2", "w3", "w4", "w5"] and model.species[-1] == "total"
    assert model.parameters == {"a": 5, "B": 3, "c": 0} and model.initial.tolist() == [1.5, 2, 1, 2, 3, 0, 0]
    turn = math.atan2(1.5, -2)
    assert model.drift(model.initial).tolist() == pytest.approx([0.5, 4.5, turn, turn, turn, 5, 2])
    assert model.with_parameters({"a": 7}).drift(model.initial)[1] == pytest.approx(5.5)


@needs_xppaut
def test_xppaut_agrees():
    assert trajectory_gap(EVERYTHING) < 1e-6


@pytest.mark.skipif(not (INSTALLED and EXAMPLES.is_dir()), reason="xppaut's examples are not installed")
def test_no_example_of_xppaut_is_misread():
    gaps = {}
    for file in EXAMPLES.glob("*.ode"):
        try:
            gaps[file.name] = trajectory_gap(file.read_text(errors="replace"))
        except ts.InputError as error:
            assert str(error).startswith("line "), file.name
    assert len(gaps) > 40 and {name: gap for name, gap in gaps.items() if gap is None or not gap < 1e-5} == {}


@pytest.mark.parametrize("start", ["", "init x=0.5"])
def test_a_state_below_zero_is_found(ode, start):
    points = ts.fixed_points(ode(f"x'=0.1+x-x^3\n{start}"))
    assert sorted(points.x[points.index == 0, 0].tolist()) == pytest.approx([-0.945649, 1.046681], abs=1e-5)


def test_a_state_beyond_a_pole_is_not(ode):
    assert ode("x'=1-3*x/(1+x)-0.1*x\ninit x=1").nonnegative


def test_wiener_terms_give_the_noise(ode):
    model = ode("wiener w,z\npar s=3\nx'=-x+s*w\ny'=x-y+w+2*z")
    assert model.diffusion([0, 0]).tolist() == [[4.5, 1.5], [1.5, 2.5]] and model.drift([1, 0]).tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("options", "interpretation"),
    [("", "stratonovich"), ("@ meth=modeuler", "stratonovich"), ("@ method=rk4\n@ METH=Euler", "ito")],
)
def test_the_method_decides_what_wiener_means(ode, options, interpretation):
    model = ode(f"wiener w\nx'=1-x+x*w\ninit x=1\n{options}")
    assert model.defaults["interpretation"] == interpretation


def test_stratonovich_terms_follow_the_files_own_amplitudes(ode):
    model = ode("wiener w,z\nx'=-x+y*w+z\ny'=-y+x*w")
    saved = Equations.from_data(model.equations.to_data())
    assert values_at(saved.stratonovich, [], [2, 3]).tolist() == [1, 1.5]


def test_an_array_may_count_down(ode):
    text = "x[3..1]'=1-[j]*x[j]\n%[2..1]\ny[j]'=x[j]-y[j]\n%\ninit x[3..2]=2\n"
    model = ode(text + "y[2..1](0)=[j]")
    assert model.variables == ["x3", "x2", "x1", "y2", "y1"] and model.initial.tolist() == [2, 2, 0, 0, 0]
    assert model.drift([1] * 5).tolist() == [-2, -1, 0, 0, 0] and "line 6" in model.notices[0]
    assert not INSTALLED or trajectory_gap(text) < 1e-6


def test_noise_and_outputs_follow_the_variables_that_are_kept(ode):
    model = ode("wiener w\npar k=0,s=2\nidle'=k\nx'=idle-x+s*w\naux twice=2*x")
    assert model.variables == ["x"] and model.diffusion([0]).item() == 2 and model.expand([3]).tolist()[-1] == 6


def test_time_events_and_angles_on_request(ode):
    model = ode("x'=t/4-sin(x)\nglobal 1 x-9 {x=0}\n@ fold=x", at_time=2, ignore_events=True)
    assert model.drift([0]).item() == 0.5 and model.period.item() == 2 * math.pi


def test_a_sum_of_angles_is_no_conservation_law(ode):
    assert ode("s=sin(v-u)\nu'=s\nv'=-s\n@ fold=u,fold=v").periodic == ["u", "v"]


def test_an_aux_quantity_is_no_conservation_law(ode):
    result = ts.sweep(ode("x'=1-x\naux twice=2*x"), knockdown=True, fold=2, workers=0)
    assert [row["twice"] for row in result.table()][::3] == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y'=delay(y,1)", "A delay"),
        ("y(t+1)=y", "A map"),
        ("@ meth=discrete", "A map"),
        ("0=x-1", "algebraic"),
        ("markov z 2", "Markov"),
        ("global 1 x {x=0}", "--ignore-events"),
        ("y(t)=int{exp(-t)#y}", "Volterra"),
        ("export {x} {y}", "Compiled code"),
        ("#include other.ode", "#include"),
        ("y'=k(y)\ntable k k.tab", "table function k of line 3"),
        ("par a=1/2", "not of the form"),
        ("par a=0,5", "decimals with a point"),
        ("par X=1", "already declared on line 1"),
        ("y'=__import__(1)", "Unknown function"),
        ("f(u)=f(u)\ny'=f(y)", "circular"),
        ("y'=" + "(" * 5000 + "y" + ")" * 5000, "nest too deeply"),
        ("y[1..99999999]'=0", "limit"),
        ("y'=(1+", "at the end"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_feature_and_the_line(ode, line, message):
    with pytest.raises(ts.InputError, match=f"line 2: .*{message}"):
        ode(f"x'=-x\n{line}\ndone")
