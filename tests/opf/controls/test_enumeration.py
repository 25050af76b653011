"""Controls against a solve of the plain network at each of their positions."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from polyopf import opf
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Controls, Positions, Range
from polyopf.opf.grid.operation import is_radial, on_whole_grid
from polyopf.opf.network.columns import Branch, Bus
from polyopf.options import OpfOptions
from tests.opf.oracles import changed

CONTROLS = {
    "taps": Controls(tap={0: Range(0.94, 1.06, 3), 3: Range(0.95, 1.05, 2)}),
    "shifts": Controls(shift={1: Range(-8, 4, 4)}, tap={1: Range(0.97, 1.03, 2)}),
    "shunts": Controls(bs={2: Range(-10, 30, 3), 3: Range(0, 15, 2)}),
    "commitment": Controls(committed=frozenset({1, 2, 3})),
    "switching": Controls(switched=frozenset({1, 2, 4})),
    "radial": Controls(switched=frozenset(range(5)), radial=True),
    "all": Controls(
        tap={4: Range(0.95, 1.05, 2)},
        bs={2: Range(0, 20, 2)},
        committed=frozenset({1}),
        switched=frozenset({4}),
    ),
    "radial with taps": Controls(
        tap={0: Range(0.95, 1.05, 2)}, switched=frozenset({1, 2, 4}), radial=True
    ),
}


def random_network(seed):
    """Four buses in a ring with a chord, two like generators, and one with a piecewise cost."""
    rng = np.random.default_rng(seed)
    network = opf.Network("random")
    for bus in range(1, 5):
        load = {"pd_mw": rng.uniform(10, 40), "qd_mvar": rng.uniform(0, 20)}
        network = network.add_bus(bus, reference=bus == 1, vmin_pu=0.95, vmax_pu=1.05, **load)
    for ends in ((1, 2), (2, 3), (3, 4), (4, 1), (1, 3)):
        line = {"r_pu": rng.uniform(0.01, 0.06), "x_pu": rng.uniform(0.05, 0.2)}
        network = network.add_branch(*ends, **line)
    reactive = {"qmin_mvar": -60, "qmax_mvar": 80}
    network = network.add_generator(1, pmax_mw=200, cost=(0.1, 15, 0), **reactive)
    cost = 0.05, rng.uniform(10, 25), rng.uniform(50, 200)
    for _ in range(2):
        network = network.add_generator(3, pmin_mw=10, pmax_mw=30, cost=cost, **reactive)
    curve = [(5, 200), (20, 400), (40, 1000)]
    network = network.add_generator(2, pmin_mw=5, pmax_mw=40, cost=curve, **reactive)
    columns = {Branch.BR_B: 0.04, Branch.ANGMIN: -9, Branch.ANGMAX: 7, Branch.RATE_A: 70}
    network = changed(network, "branch", [0, 1, 2, 3, 4], columns)
    network = changed(network, "branch", 2, {Branch.TAP: 0.98, Branch.SHIFT: 2})
    return replace(network, current_limits=bool(seed % 2))


def model_of(network, controls):
    m = opf.Model(network)
    for (name, row), each in controls.ranges.items():
        control = {"tap": m.control_tap, "shift": m.control_shift, "bs": m.control_shunt}[name]
        control(row + 1, each.low, each.high, steps=each.steps)
    m.allow_commitment(row + 1 for row in controls.committed)
    m.allow_switching([row + 1 for row in controls.switched], radial=controls.radial)
    return m


def solved_at_each_position(network, controls):
    """Each allowed position at which the plain network has a dispatch, with that result."""
    choices = [
        [(name, row, x) for x in np.linspace(each.low, each.high, each.steps)]
        for (name, row), each in controls.ranges.items()
    ]
    choices += [[("running", row, x) for x in (0, 1)] for row in controls.committed]
    choices += [[("closed", row, x) for x in (0, 1)] for row in controls.switched]
    for changes in product(*choices):
        positions = Positions.of(network).moved(*changes)
        plain = controls.applied(network, positions)
        grid = Grid.of(plain)
        if grid.island.any() or (controls.radial and not is_radial(grid)):
            continue
        if (result := opf.solve(plain, gap=0.5, time_limit=5)).cost is not None:
            yield positions, result


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CONTROLS)))
def test_the_answer_is_that_of_the_best_position(seed, name, tmp_path):
    network = random_network(seed)
    controls = CONTROLS[name]
    found = list(solved_at_each_position(network, controls))
    best = min(result.cost for _, result in found)
    assert len(found) > 1

    # No row of any formulation, and no cut, excludes any of those dispatches.
    m = model_of(network, controls)
    grid = m._study(OpfOptions())[1]
    for form in [grid] + [replace(grid, branch_flow=True)] * controls.radial:
        formulation = formulate(form)
        problem = formulation.problem if form.branch_flow else with_all_cuts(formulation)
        for positions, result in found:
            own = result._outcome
            dispatch = replace(on_whole_grid(grid, own.grid, own.dispatch), positions=positions)
            point = formulation.point(dispatch)
            assert problem.constraints.slacks(problem.constraints.polynomials(point)).min() > -1e-6
            assert problem.value(point) == pytest.approx(result.cost)
            assert formulation.stated.judge(formulation.dispatch(point))[1] < 1e-6

    result = m.solve(gap=5e-3)
    assert result.status == "optimal"
    assert result.lower_bound <= best * (1 + 1e-7)
    assert result.cost <= best * (1 + 5e-3)
    result.save_certificate(tmp_path / "proof")
    checked = m.verify(tmp_path / "proof")
    assert (checked.faults, checked.status) == ([], "optimal")

    result.save(tmp_path / "solved.m")
    saved = opf.load_network(tmp_path / "solved.m")
    case = {"baseMVA": 100.0, "bus": saved.bus, "gen": saved.gen, "branch": saved.branch}
    case = {key: np.array(value) for key, value in case.items()} | {"version": "2"}
    flow, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    # Every bus but the reference is of type PQ, so the flow starts from the outputs alone.
    assert flow["bus"][:, Bus.VM] == pytest.approx([row["vm"] for row in result.bus], abs=1e-5)


def test_the_judge_refuses_a_position_between_two_steps():
    network = random_network(0)
    grid = model_of(network, CONTROLS["taps"])._study(OpfOptions())[1]
    positions = Positions.of(network).moved(("tap", 0, 1.02), ("tap", 3, 1.05))
    found = opf.solve(grid.controls.applied(network, positions))._outcome.dispatch
    dispatch = Dispatch(found.voltage, found.output, positions=positions)
    assert Stated.of(grid).judge(dispatch)[1] == pytest.approx(1 / 3)
