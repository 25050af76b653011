"""Controls in a model: with its rows, in its result, and what is refused."""

import pytest

from polyopf import opf
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.opf.controls.solver import OperatedSolver
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.opf.grid.controls import Controls, Range
from polyopf.opf.verification import subject_of
from tests.opf.controls.test_enumeration import random_network
from tests.opf.oracles import tiny
from tests.opf.study.test_model import proven


def two_lines():
    """Two like lines carry 100 MW from a cheap unit. The second takes only 20 MW."""
    return tiny("base").add_branch(1, 2, x_pu=0.1, rate_mva=20)


def test_opening_a_weak_line_frees_the_other(tmp_path):
    m = opf.Model(two_lines())
    m.allow_switching([1, 2])
    result = proven(m, tmp_path)
    assert result.cost == pytest.approx(1000)
    assert result.saving == pytest.approx(1200, rel=1e-3)
    assert [row["in_service"] for row in result.branch] == [True, False]
    assert [(row["given"], row["value"]) for row in result.controls] == [(1, 1), (1, 0)]
    assert [result.value(x) for x in (m.branch[2].on, m.branch[2].pf)] == [0, 0]
    assert result.bus[1]["lam_p"] == pytest.approx(10, abs=1e-4)


def test_a_phase_shifter_without_steps_does_the_same(tmp_path):
    m = opf.Model(two_lines())
    m.control_shift(2, -10, 10)
    result = proven(m, tmp_path)
    assert result.cost == pytest.approx(1000)
    assert 3.4 < result.value(m.branch[2].shift) <= 8.1
    m.require(m.branch[2].shift <= 1)
    with pytest.raises(InputError, match="give control_shift its steps"):
        m.solve()


def test_rows_may_name_controls_that_are_declared_later(tmp_path):
    m = opf.Model(two_lines())
    m.minimize(m.cost + 50 * m.branch[2].shift + 2000 * (1 - m.branch[2].on))
    m.control_shift(2, 0, 10, steps=6)
    m.allow_switching(2)
    result = proven(m, tmp_path)
    assert (result.cost, result.value(m.branch[2].shift)) == (pytest.approx(1200), 4)


def test_a_row_out_of_service_may_close():
    m = opf.Model(tiny("base").take_out_branch(1, 2))
    assert 1 not in m.branch
    m.allow_switching([1])
    m.require(m.branch[1].pf <= 60, name="limit")
    result = m.solve()
    assert (result.cost, result.price("limit")) == pytest.approx((1800, -20), rel=1e-5)


def test_like_units_are_not_assumed_alike_to_the_users_rows(tmp_path):
    m = opf.Model(random_network(0))
    m.allow_commitment([2, 3])
    m.require([m.gen[2].on == 0, m.gen[3].on == 1])
    result = proven(m, tmp_path, gap=1e-3)
    assert [row["in_service"] for row in result.gen] == [True, False, True, True]


def test_an_island_that_switching_makes_is_named():
    m = opf.Model(tiny("base"))
    m.allow_switching([1])
    m.require(m.branch[1].on == 0)
    result = m.solve()
    assert result.cost == pytest.approx(3000)
    assert "cut off bus 2" in result.warnings[-1]


def test_the_hosting_capacity_of_a_feeder_is_closed_without_angles(tmp_path):
    """The most that two units can feed in, which is where the lines lose most."""
    network = opf.Network("feeder").add_bus(1, reference=True, vmin_pu=1, vmax_pu=1)
    network = network.add_generator(1, pmax_mw=100, qmin_mvar=-100, qmax_mvar=100, cost=(1, 0))
    for bus in (2, 3, 4):
        network = network.add_bus(bus, pd_mw=10).add_branch(bus // 2, bus, r_pu=0.1, x_pu=0.1)
    m = opf.Model(network)
    sizes = [m.variable(f"pv {bus}", 0, 100) for bus in (3, 4)]
    for bus, size in zip((3, 4), sizes, strict=True):
        m.inject(bus, p=size)
    m.maximize(sum(sizes))
    result = proven(m, tmp_path)
    assert result.cost == pytest.approx(30 + result.value(m.loss), abs=1e-5)
    assert min(map(result.value, sizes)) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda m: m.control_tap(1, 1.1, 0.9), r"tap of branch\[1\]: the ends .* are swapped"),
        (lambda m: m.control_tap(1, 0, 1), "a ratio is positive"),
        (lambda m: m.control_tap(1, 0.9, 1.1, steps=1), "whole number from 2"),
        (lambda m: m.control_tap(10, 0.9, 1.1), "no branch row 10"),
        (lambda m: m.control_shift(1, -200, 200), "more than a whole turn"),
        (lambda m: m.control_shunt(5, 0, float("inf")), "is a number, not inf"),
        (lambda m: m.control_shunt(50, 0, 1), "no bus 50"),
        (lambda m: m.allow_commitment([0]), "no gen row 0"),
        (lambda m: m.allow_commitment("all"), "whole number, not 'all'"),
        (
            lambda m: [m.allow_switching([1], radial=True), m.solve()],
            "cannot be made radial: branch row 9 closes a ring",
        ),
        (lambda m: [m.allow_commitment(1), m.solve(penalty=1)], "take no controls"),
    ],
)
def test_a_mistake_is_refused(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake(opf.Model("case9"))


def test_a_dive_takes_the_farther_step_where_the_nearest_breaks_a_limit():
    """The loss is least with the load's voltage at its limit, which needs a tap just over 0.95."""
    network = opf.Network("feeder").add_bus(1, reference=True, vmin_pu=1, vmax_pu=1)
    network = network.add_generator(1, pmax_mw=100, qmin_mvar=-100, qmax_mvar=100, cost=(1, 0))
    network = network.add_bus(2, pd_mw=10, vmax_pu=1.05).add_branch(1, 2, r_pu=0.01, x_pu=0.01)
    controls = Controls(tap={0: Range(0.9, 1.1, 21)})
    formulation = formulate(Grid.with_controls(network, controls, "cost", False))
    end = OperatedSolver(formulation)(formulation.start, False, Deadline())
    dispatch = formulation.dispatch(end.point)
    assert dispatch.positions.tap == pytest.approx([0.96])
    assert formulation.stated.judge(dispatch)[1] < 1e-6


def test_a_proof_may_use_identities_where_no_cut_is_added():
    grid = Grid.with_controls(
        tiny("base").add_branch(1, 2, x_pu=0.1), Controls(switched=frozenset({0, 1})), "cost", False
    )
    first_with = {}
    for problem, _ in subject_of(grid).derivations():
        first_with.setdefault(len(problem.constraints), problem)
    assert first_with[max(first_with)].identities is not None


def test_a_tree_is_proven_where_a_condenser_fixes_a_branchs_power(tmp_path):
    """Two paths of 45 MVA share a flow as 2 to 1, which is less than the 70 MW that bus 4 lacks."""
    limits = {"qmin_mvar": -100, "qmax_mvar": 100}
    network = opf.Network().add_bus(1, reference=True).add_bus(2).add_bus(3).add_bus(4, pd_mw=100)
    m = opf.Model(
        network.add_generator(1, cost=[10, 0], pmax_mw=200, **limits)
        .add_generator(4, cost=[50, 0], pmax_mw=30, **limits)
        .add_generator(3, cost=[0, 0], pmax_mw=0, **limits)
        .add_branch(1, 2, x_pu=0.1, r_pu=0.01, rate_mva=200)
        .add_branch(2, 3, x_pu=0.1, rate_mva=200)
        .add_branch(2, 4, x_pu=0.1, rate_mva=45)
        .add_branch(1, 4, x_pu=0.1, r_pu=0.01, rate_mva=45)
    )
    m.allow_switching([1, 2, 3, 4])
    m.solve(threads=1).save_certificate(tmp_path / "proof")
    assert m.verify(tmp_path / "proof").status == "infeasible"
