"""Studies against hand calculations, finite differences and an independent local solve."""

import json

import numpy as np
import pytest
from pypower.api import makeYbus
from scipy.optimize import minimize

import polyopf
from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.network.columns import Bus
from tests.opf.oracles import changed, tiny


def proven(model, tmp_path, **options):
    """The result of a model that is solved to optimality, with a certificate that verifies."""
    result = model.solve(**options)
    assert (result.status, result.certified) == ("optimal", True)
    result.save_certificate(tmp_path / "proof")
    found = model.verify(tmp_path / "proof")
    assert (found.faults, found.status) == ([], "optimal")
    assert found.value == pytest.approx(result.cost)
    json.dumps(result.to_dict(), allow_nan=False)
    return result


# In `base`, 100 MW pass without loss from a unit at 10 $/MWh. One at the load costs 30 $/MWh.
@pytest.mark.parametrize(
    ("row", "cost", "price"),
    [
        (lambda m: m.branch[1].pf <= 60, 1800, -20),
        (lambda m: 2 * m.gen[2].p >= 20, 1200, 10),
        (lambda m: m.gen[1].p == m.gen[2].p, 2000, -10),
        (lambda m: m.branch[1].pt ** 2 <= 3600, 1800, -20 / 120),
        (lambda m: m.gen[1].p ** 3 <= 60**3, 1800, -20 / (3 * 3600)),
        (lambda m: 100 / (m.gen[2].p + 10) <= 2, 1800, -500),
        (lambda m: m.gen[1].p * m.bus[2].vm ** 3 <= 60, 1800, -20),
        (lambda m: m.bus[2].v.imag >= -0.06, 1800, 20_000),
        (lambda m: (m.bus[1].v * m.bus[2].v.conjugate()).imag <= 0.06, 1800, -20_000),
        (lambda m: m.gen[1].p <= 150, 1000, 0),
    ],
)
def test_rows_worked_out_by_hand(row, cost, price, tmp_path):
    m = opf.Model(tiny("base"))
    m.require(row(m), name="mine")
    result = proven(m, tmp_path)
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert result.price("mine") == pytest.approx(price, rel=1e-4, abs=1e-5)
    assert [x["label"] for x in result.binding if x["element"] == "constraint"] == ["mine"] * (
        price != 0
    )


def test_a_row_that_turns_with_the_voltages_holds_the_reference_at_its_angle(tmp_path):
    m = opf.Model(changed(tiny("base"), "bus", 0, {Bus.VA: 90}))
    m.require(m.bus[2].v.real <= 0.06)
    result = proven(m, tmp_path)
    assert result.cost == pytest.approx(1800)
    assert result.value(m.bus[1].v) == pytest.approx(1j, abs=1e-7)


def test_an_integer_variable_stays_whole(tmp_path):
    m = opf.Model(tiny("base"))
    panels = m.variable("panels", 0, 10, integer=True)
    m.inject(2, p=30 * panels)
    m.minimize(m.cost + 150 * panels)
    result = proven(m, tmp_path)
    assert result.value(panels) == 3
    assert result.cost == pytest.approx(550)
    assert result.variables == [
        {"name": "panels", "value": 3, "lower": 0, "upper": 10, "integer": True}
    ]


def test_a_maximization_has_an_upper_bound_and_needs_no_costs(tmp_path):
    m = opf.Model(tiny("no_costs"))
    more = m.variable("more", 0)
    m.inject(2, p=-more)
    m.require(m.gen[2].p <= 25, name="small")
    m.maximize(more)
    result = proven(m, tmp_path)
    assert (result.cost, result.lower_bound) == (pytest.approx(125), None)
    assert result.cost <= result.upper_bound <= 125.02
    assert result.price("small") == pytest.approx(1)
    result.save(tmp_path / "solved.m")
    assert opf.check(tmp_path / "solved.m").feasible


@pytest.mark.parametrize("case", ["case9", "case30pwl"])
def test_the_cost_can_be_a_limit(case, tmp_path):
    m = opf.Model(case)
    budget = 1.002 * opf.solve(case).cost
    m.require(m.cost <= budget)
    m.minimize(m.loss)
    result = proven(m, tmp_path, gap=1e-3)
    assert result.value(m.cost) == pytest.approx(budget, rel=1e-6)
    assert result.cost == pytest.approx(sum(x["pf_mw"] + x["pt_mw"] for x in result.branch))


@pytest.mark.parametrize(
    ("body", "limit", "step"),
    [
        (lambda m: m.branch[1].pf + m.branch[4].pf, 150, 0.1),
        (lambda m: m.bus[6].vm, 1.05, 1e-4),
        (lambda m: sum(bus.vm for bus in m.bus.values()), 9.3, 1e-3),
        (lambda m: sum(gen.p**2 for gen in m.gen.values()), 34_500, 10),
        (lambda m: (m.loss + sum(gen.q for gen in m.gen.values()) + 20) ** 2, 100, 0.1),
    ],
)
def test_a_price_is_a_finite_difference(body, limit, step):
    def solved(right):
        m = opf.Model("case9")
        m.require(body(m) <= right, name="row")
        return m.solve(gap=0.1)

    slope = (solved(limit + step).cost - solved(limit - step).cost) / (2 * step)
    assert slope < -1e-4
    assert solved(limit).price("row") == pytest.approx(slope, rel=5e-3)


def test_a_certificate_is_for_its_own_model(tmp_path):
    def model(limit, backwards=False):
        m = opf.Model("case9")
        flows = [m.branch[row].pf for row in ([4, 1] if backwards else [1, 4])]
        m.require(sum(flow**2 for flow in flows) <= limit)
        return m

    proven(model(12_000), tmp_path)
    assert model(12_000, backwards=True).verify(tmp_path / "proof")
    assert "another problem" in model(12_001).verify(tmp_path / "proof").faults[0]
    with pytest.raises(InputError, match="for a model with additions"):
        opf.verify("case9", tmp_path / "proof")


def test_a_diagnosis_names_the_row_that_must_give(tmp_path):
    m = opf.Model(tiny("base"))
    m.require(m.gen[1].p + m.gen[2].p <= 70, name="cap")
    result = m.solve()
    assert result.status == "infeasible"
    (entry,) = result.diagnosis
    assert (entry["constraint"], entry["relax_by"]) == ("cap", pytest.approx(30, abs=0.1))
    assert result.value(m.cost) is None
    result.save_certificate(tmp_path / "proof")
    assert m.verify(tmp_path / "proof").status == "infeasible"


def test_a_result_is_of_the_model_as_it_was():
    m = opf.Model(tiny("base"))
    result = m.solve()
    late = m.variable("late", 0, 1)
    assert result.value(m.gen[1].p * m.loss + m.cost) == pytest.approx(1000)
    constants = m.gen[1].on, m.branch[1].on, m.branch[1].tap, m.branch[1].shift, m.bus[1].bs
    assert list(map(result.value, constants)) == [1, 1, 1, 0, 0]
    with pytest.raises(InputError, match="added after this solve"):
        result.value(late)
    with pytest.raises(InputError, match="no row named"):
        result.price("north")


def test_generators_are_pooled_unless_a_row_names_one():
    network = tiny("base").add_generator(1, pmax_mw=200, cost=(10, 0))
    m = opf.Model(network)
    m.require(m.gen[3].p == 7)
    assert [row["pg_mw"] for row in m.solve().gen] == pytest.approx([93, 0, 7], abs=1e-4)


def test_the_polynomials_are_the_same_problem():
    result = polyopf.minimize(*opf.Model("case9").polynomials())
    assert (result.status, result.value) == ("optimal", pytest.approx(5296.69, abs=0.01))


def random_study(seed):
    """A meshed network of three or four buses, and a function that states random rows on it."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 5))
    network = opf.Network("random")
    for bus in range(1, count + 1):
        load = {"pd_mw": rng.uniform(10, 60), "qd_mvar": rng.uniform(-10, 20)}
        network = network.add_bus(bus, reference=bus == 1, **load)
    for bus in range(1, count + 1):
        line = {"r_pu": rng.uniform(0.01, 0.08), "x_pu": rng.uniform(0.05, 0.3)}
        network = network.add_branch(bus, bus % count + 1, **line)
    for bus in (1, 2):
        limits = {"pmax_mw": 250, "qmin_mvar": -80, "qmax_mvar": 80}
        network = network.add_generator(bus, cost=(0.01, rng.uniform(10, 30), 0), **limits)
    a, b, c = rng.normal(size=(3, count)).round(2)

    def study(vm, pf, p, x):
        """What is minimized, and what must not be negative."""
        objective = sum(a[k] * pf[k] + 300 * b[k] * vm[k] for k in range(count)) + c[0] * x * p[0]
        return objective, [1.02 * count - sum(vm), 2500 - pf[0] ** 2, p[1] * vm[1] - 5 * x]

    return network, study


def local_minimum(network, study):
    """By SLSQP on PYPOWER's admittances; infinite if it ends at no feasible point."""
    bus = network.bus.copy()
    branch = network.branch.copy()
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    y_bus, y_from, _ = makeYbus(100, bus, branch)
    count = len(bus)

    def parts(z):
        vm, va, (p1, p2, q1, q2, x) = np.split(z, [count, 2 * count])
        v = vm * np.exp(1j * va)
        surplus = -(bus[:, Bus.PD] + 1j * bus[:, Bus.QD]) / 100 - v * (y_bus @ v).conj()
        surplus[:3] += [p1 + 1j * q1, p2 + 1j * q2, x / 100]
        pf = 100 * (v * (y_from @ v).conj()).real
        return *study(vm, pf, [100 * p1, 100 * p2], x), [*surplus.real, *surplus.imag, va[0]]

    end = minimize(
        lambda z: parts(z)[0] / 100,
        np.concatenate([np.ones(count), np.zeros(count), [0.5, 0.5, 0, 0, 1]]),
        method="SLSQP",
        bounds=[(0.9, 1.1)] * count
        + [(-1, 1)] * count
        + [(0, 2.5)] * 2
        + [(-0.8, 0.8)] * 2
        + [(0, 9)],
        constraints=[
            {"type": "ineq", "fun": lambda z: parts(z)[1]},
            {"type": "eq", "fun": lambda z: parts(z)[2]},
        ],
        options={"maxiter": 300, "ftol": 1e-10},
    )
    value, rows, balances = parts(end.x)
    return value if min(rows) > -1e-7 and np.abs(balances).max() < 1e-8 else np.inf


@pytest.mark.parametrize("seed", range(4))
def test_no_bound_is_above_an_independent_local_solve(seed):
    network, study = random_study(seed)
    m = opf.Model(network)
    x = m.variable("x", 0, 9)
    m.inject(3, p=x)
    vm = [bus.vm for bus in m.bus.values()]
    flows = [line.pf for line in m.branch.values()]
    objective, rows = study(vm, flows, [gen.p for gen in m.gen.values()], x)
    m.require(row >= 0 for row in rows)
    m.minimize(objective)
    result = m.solve(gap=1e-2, time_limit=2)
    other = local_minimum(network, study)
    assert other < np.inf
    assert result.lower_bound <= other + 1e-6 * max(abs(other), 1)
    assert result.value(objective) == pytest.approx(result.cost, abs=1e-6)
    assert min(result.value(row) for row in rows) > -1e-4
