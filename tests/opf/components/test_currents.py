"""Ratings that limit current, as pandapower's do."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.makeYbus import makeYbus

from polyopf import opf
from polyopf.opf.components.stated import Stated
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.merging import merge
from polyopf.opf.network.columns import Branch
from polyopf.opf.verification import proof_of
from tests.opf.oracles import random_voltage, tiny, twisted_case
from tests.proofs.evidence import verify_proof


def twisted_grid():
    return Grid.of(replace(twisted_case(), current_limits=True))


def test_currents_are_pypowers():
    network, grid, voltage = twisted_case(), twisted_grid(), random_voltage(30)
    bus, branch = network.bus.copy(), network.branch.copy()
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    theirs = np.abs([y @ voltage for y in makeYbus(network.base_mva, bus, branch)[1:]])
    np.testing.assert_allclose(check.currents(grid, voltage, *check.flows(grid, voltage)), theirs)
    np.testing.assert_allclose(stated_loading(grid, voltage), theirs / grid.branches.max_current.T)


def stated_loading(grid, voltage):
    """Each current over its limit, from the rows `(limit^2 - |I|^2) / (2 limit)`."""
    stated = Stated.of(grid)
    constraints = stated.problem.constraints
    values = constraints.polynomials(stated.state.point(Dispatch(voltage, grid.start.output))).real
    ids = [stated.state.branches.ids(f"current at {end} end", "max") for end in ("from", "to")]
    rows = constraints.starts[[constraints.find(each) for each in ids]]
    return np.sqrt(1 - 2 * values[rows] / grid.branches.max_current.T)


def test_merging_transformers_keeps_each_branchs_loading():
    merged = merge(twisted_grid(), 0.06)
    assert np.abs(np.abs(merged.factor) - 1).max() > 0.01
    small = Dispatch(random_voltage(len(merged.grid.buses)), merged.grid.start.output)

    def loading(grid, voltage):
        currents = check.currents(grid, voltage, *check.flows(grid, voltage))
        return currents / grid.branches.max_current.T

    full = loading(merged.full, merged.expand(small).voltage)
    np.testing.assert_allclose(loading(merged.grid, small.voltage), full[:, ~merged.removed])
    np.testing.assert_allclose(stated_loading(merged.grid, small.voltage), full[:, ~merged.removed])


def test_above_nominal_voltage_a_current_limit_passes_more_power():
    by_power = tiny("flow_limit").set_voltage_limits(vmin_pu=0.9, vmax_pu=1.1)
    by_current = replace(by_power, current_limits=True)
    result, rating = opf.solve(by_current), by_power.branch[0, Branch.RATE_A]
    flow, vm = result.branch[0], result.bus[0]["vm"]
    assert result.status == "optimal"
    assert np.hypot(flow["pf_mw"], flow["qf_mvar"]) == pytest.approx(rating * vm, rel=1e-6)
    assert vm == pytest.approx(1.1)
    assert "current_from" in {limit["limit"] for limit in result.binding}
    assert verify_proof(by_current, proof_of(result))
    # The same flow is too much for a lower rating.
    lower = by_current.set_branch_limits(1, 2, rate_mva=0.99 * rating)
    assert "not feasible" in verify_proof(lower, proof_of(result)).faults[0]
