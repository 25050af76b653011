"""Pyomo models, through the plug-in, the command and Pyomo's files."""

import sysconfig
from pathlib import Path

import pytest

from polyopf import InputError
from polyopf.polynomial import minimize_problem
from polyopf.readers.files import read_problem

pyo = pytest.importorskip("pyomo.environ")
pytest.importorskip("polyopf.pyomo")
Ending = pyo.TerminationCondition


def pooling():
    """Haverly's first problem, whose best profit is 400, with whole sales and a fixed charge."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(["a", "b", "cx", "cy", "px"], bounds=(0, 300))
    m.py = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 200))
    m.sulfur = pyo.Var(bounds=(1, 3))
    m.used = pyo.Var(domain=pyo.Binary)
    m.price = pyo.Var(initialize=15)
    m.price.fix()
    a, b, cx, cy, px = m.flow.values()
    m.y = pyo.Expression(expr=m.py + cy)
    m.pool = pyo.Constraint(expr=a + b == px + m.py)
    m.quality = pyo.Constraint(expr=m.sulfur * (px + m.py) == 3 * a + b)
    m.limits = pyo.ConstraintList()
    m.limits.add(m.sulfur * px + 2 * cx <= 2.5 * (px + cx))
    m.limits.add(m.sulfur * m.py + 2 * cy <= 1.5 * m.y)
    m.limits.add((0, px + cx, 100))
    m.limits.add(m.y <= 200 * m.used)
    income = 9 * (px + cx) + m.price * m.y - 6 * a - 16 * b - 10 * (cx + cy)
    m.profit = pyo.Objective(expr=income - 12.5 * m.used - 0.1, sense=pyo.maximize)
    return m


def one_variable(cost, *bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds or None)
    m.cost = pyo.Objective(expr=cost(m.x))
    return m


def test_the_plug_in_and_both_files_give_one_answer(tmp_path):
    m = pooling()
    results = pyo.SolverFactory("polyopf").solve(m, options={"mipgap": 1e-6})
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.profit) == pytest.approx(387.4)
    assert results.problem.lower_bound == pytest.approx(387.4)
    assert results.problem.upper_bound == pytest.approx(387.4, rel=1e-6)
    for name, label in (("m.nl", "flow[b]"), ("m.lp", "flow(b)")):
        m.write(str(tmp_path / name), io_options={"symbolic_solver_labels": True})
        result = minimize_problem(*read_problem(tmp_path / name))
        assert (result.status, result.value) == ("optimal", pytest.approx(387.4))
        assert result.minimizers[0][label] == pytest.approx(m.flow["b"].value, abs=1e-4)


def test_the_command_is_an_ampl_solver():
    m = pooling()
    m.bestbound = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    command = next(Path(sysconfig.get_path("scripts")).glob("polyopf*"))
    solver = pyo.SolverFactory("asl:polyopf", executable=str(command))
    pyo.assert_optimal_termination(solver.solve(m, options={"time_limit": 60}))
    assert pyo.value(m.profit) == pytest.approx(387.4)
    assert m.bestbound[m.profit] == pytest.approx(387.4, rel=1e-4)


def test_values_are_loaded_only_on_request(capsys, tmp_path):
    m = one_variable(lambda x: abs(x - 3) + pyo.sqrt(x) / 2, 0, 9)
    solver = pyo.SolverFactory("polyopf")
    results = solver.solve(m, load_solutions=False, tee=True, logfile=str(tmp_path / "log"))
    assert m.x.value is None
    m.solutions.load_from(results)
    assert m.x.value == pytest.approx(3)
    assert solver.result.certified
    assert "optimal" in capsys.readouterr().out
    assert "optimal" in (tmp_path / "log").read_text()


def test_termination_conditions():
    def ending(m, **keywords):
        return pyo.SolverFactory("polyopf").solve(m, **keywords).solver.termination_condition

    m = one_variable(lambda x: x, 0, 1)
    m.far = pyo.Constraint(expr=m.x**2 >= 4)
    assert (ending(m), m.x.value) == (Ending.infeasible, None)
    assert ending(one_variable(lambda x: x**3)) == Ending.unbounded
    assert ending(pooling(), timelimit=1e-9) == Ending.maxTimeLimit
    assert ending(pooling(), options_string="order=1") in (Ending.feasible, Ending.noSolution)


def test_an_error_names_the_constraint_or_the_option():
    m = one_variable(lambda x: x, 0, 1)
    with pytest.raises(InputError, match="unknown option 'tol'"):
        pyo.SolverFactory("polyopf").solve(m, options={"tol": 1})
    m.growth = pyo.Constraint([7], rule=lambda m, _: pyo.exp(m.x) >= 2)
    with pytest.raises(InputError, match=r"in growth\[7\]: exp is not polynomial"):
        pyo.SolverFactory("polyopf").solve(m)


def test_an_ordered_set():
    m = one_variable(lambda x: x / 10, 0, 3)
    m.y = pyo.Var(bounds=(1, 9))
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 1, 2, 3], f_rule=[0, 0.5, 0, 4], pw_constr_type="EQ"
    )
    pyo.assert_optimal_termination(pyo.SolverFactory("polyopf").solve(m))
    assert m.x.value == pytest.approx(2.25, abs=1e-4)


def test_complementarity():
    from pyomo.mpec import Complementarity, complements

    m = one_variable(lambda x: (x - 1) ** 2, 0, 5)
    m.y = pyo.Var(bounds=(0, 5))
    m.cost.expr += (m.y - 2) ** 2
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("polyopf").solve(m))
    assert (m.x.value, m.y.value) == pytest.approx((0, 2), abs=1e-3)
