import pytest
from pypower.api import case9

from polyopf import opf
from polyopf.errors import InputError

STUDY = """
minimize = "cost + 2*pv + n"
[variables]
pv = [0, 50]
n = { lower = 0, upper = 3, integer = true }
[require]
north = "10 <= branch[1].pf + branch[2].pf <= 100"
emissions = '''sum(g.p + 0.002 * g.p^2
    for k, g in gen.items() if k != 3 and not k in [7]) <= 250'''
loads = "b.vm <= 1.08 for b in bus.values() if b.pd > 95"
[[inject]]
bus = [5, 7]
p = "pv / 2 - 0.01*pd*n"
q = 1
"""


@pytest.fixture
def model(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "s.toml").write_bytes(text.encode(encoding))
        return opf.Model(case9(), study=tmp_path / "s.toml")

    return read


def test_a_file_states_what_python_does(model, tmp_path):
    m = opf.Model(case9())
    pv = m.variable("pv", 0, 50)
    n = m.variable("n", 0, 3, integer=True)
    north = m.branch[1].pf + m.branch[2].pf
    m.require([north >= 10, north <= 100], "north")
    m.require(sum(m.gen[k].p + 0.002 * m.gen[k].p ** 2 for k in (1, 2)) <= 250, "emissions")
    m.require([m.bus[7].vm <= 1.08, m.bus[9].vm <= 1.08], "loads")
    for bus in (5, 7):
        m.inject(bus, pv / 2 - 0.01 * m.bus[bus].pd * n, 1)
    m.minimize(m.cost + 2 * pv + n)
    expected = m.solve()
    found = model(STUDY).solve()
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)
    assert [x["name"] for x in found.constraints] == [x["name"] for x in expected.constraints]
    found.save_certificate(tmp_path / "proof")
    assert model(STUDY.replace("\n", "\r\n"), "utf-16").verify(tmp_path / "proof")
    assert not model(STUDY.replace("250", "251")).verify(tmp_path / "proof")


def test_a_file_adds_controls_and_outages(model):
    text = """
    taps = [[1, 0.95, 1.05]]
    shifts = [{ row = 2, low = -5, high = 5 }]
    commitment = [3]
    [[outages]]
    branches = [2]
    gens = [3]
    redispatch_mw = inf
    """
    result = model(text).solve(gap=0.05)
    assert [each["control"] for each in result.controls] == ["tap", "shift", "on"]
    assert [x["outage"]["label"] for x in result.states[1:]] == ["branch 2 (4-5)", "gen 3"]


def test_a_power_binds_tighter_than_a_sum_and_a_sign(model):
    result = model('minimize = "1 + (x - 2)^2 - -2^2 + 2^3^2"\nvariables.x = [0, 1]').solve()
    assert result.cost == pytest.approx(1 + 1 + 4 + 512, rel=1e-6)


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("__import__('os').getcwd()", "unknown name|cannot compute"),
        ("gen[1].__class__", "has no __class__: it has on, p, q"),
        ("gen[1].p._terms", "has no _terms"),
        ("gen.values", "has no values"),
        ("(lambda: 1)()", "cannot compute"),
        ("[x for x in 'ab']", "not allowed"),
        ("sum(1 for gen[1].p in [1])", "for gen"),
        ("sin(gen[1].p)", "the functions are"),
        ("gens[1].p", "did you mean gen"),
        ("gen[4].p", "there is no gen row 4"),
        ("gen[1]", "neither a number nor an expression"),
        ("0,5 * cost", "has a comma"),
        ("2 gen[1].p", "write a product"),
        ("gen[1].p = 3", "compare with"),
        ("gen[1].p < 3", "write <= or >="),
        ("sum(g.p for g in gen.values() if g.p >= 1)", "a condition is about numbers"),
        ("1 / 0", "division by zero"),
        ("9^9^9^9", "too large"),
        ("(gen[1].p^32)^32", "degree"),
        ("(((0 * gen[1].p + 1.1)^32)^32)^32", "too many digits"),
        ("sum(range(10^30))", "too many terms"),
        ("sum(1 for a in range(999) for b in range(999))", "too many terms"),
        ("-" * 900 + "1", "nested too deeply|too long"),
        ("(" * 900 + "1" + ")" * 900, "cannot read|too long"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_expression_is_refused_with_its_place(model, expression, cause):
    with pytest.raises(InputError, match=rf"s\.toml: minimize: .*({cause})"):
        model(f'minimize = "{expression}"')


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the study is empty"),
        ('schema = "polyopf.study/2"', "this release reads polyopf.study/1"),
        ("minimize = cost", "line 1.*straight quotes"),
        ('minimise = "cost"', "did you mean minimize"),
        ('minimize = "cost"\nmaximize = "cost"', "not both"),
        ('[require]\nminimize = "cost"', "belongs at the top"),
        ('[require]\na = "cost"', "require.a: cost is no constraint"),
        ('[require]\na = "b.vm <= 1 for b in []"', "require.a: it gives no row"),
        ("[variables]\ncost = [0, 1]", "variables.cost: that name is taken"),
        ("[variables]\nx = [0, 1,5]", "variables.x: integer is true or false"),
        ("[variables]\nx = [2, 1]", "above its upper"),
        ("[variables]\nx = [nan, 1]", "not a finite number"),
        ("taps = [[1, 1.1, 0.9]]", "taps 1: .*swapped"),
        ("commitment = [1.5]", "commitment: rows are whole numbers"),
        ("[switching]\nrows = 'all'\nradial = 1", "switching 1: radial is true or false"),
        ("[ramps]\nfirst = 1", "ramps.first: write a generator's row"),
        ("[[storage]]\nbus = 5", "storage 1: energy_mwh is missing"),
        ("outages = [1]", "outages: the outage of branch 1 .* splits"),
        ("[[outages]]\nredispatch_mw = 5", "outages 1: give branches or gens"),
        ("[[inject]]\nbus = 77\np = 1", "inject 1: there is no bus 77"),
        ("[[inject]]\nbus = 5\nmw = 1", "inject 1: unknown key 'mw'"),
        ("[[inject]]\nbus = 5\np = true", "inject 1: p: give a number"),
    ],
)
def test_a_wrong_file_is_refused_with_its_place(model, text, cause):
    with pytest.raises(InputError, match=rf"s\.toml: .*{cause}"):
        model(text)
