"""Cuts hold at feasible dispatches, on networks whose limits are drawn tightly around them."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import makeYbus

from polyopf.backends import get_backend
from polyopf.compiler import Plan, compile_problem
from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.proofs.remainder import proven_bound
from tests.opf.oracles import twisted_case
from tests.search.searches import relaxed


def network_around(seed, samples):
    """A network with taps, shifts and shunts, and dispatches that are feasible on it.

    Half of its limits are reached. One dispatch leaves most buses with only a load; more need
    generators everywhere.
    """
    rng, network = np.random.default_rng(seed), twisted_case(seed)
    bus, branch, base = network.bus.copy(), network.branch.copy(), network.base_mva
    voltage = rng.uniform(0.9, 1.1, (samples, 30)) * np.exp(0.2j * rng.normal(size=(samples, 30)))
    voltage *= np.exp(-1j * np.angle(voltage[:, :1]))
    ends = branch[:, :2].astype(int) - 1
    from_zero = np.column_stack([np.arange(30), bus[:, 1:]]), np.hstack([ends, branch[:, 2:]])
    injection, at_from, at_to = (
        base * voltage[:, at] * (admittance @ voltage.T).T.conj()
        for at, admittance in zip((slice(None), *ends.T), makeYbus(base, *from_zero), strict=True)
    )

    def limits(values, room):
        slack = room * rng.random((2, values.shape[1])) * (rng.random((2, values.shape[1])) < 0.5)
        return values.min(axis=0) - slack[0], values.max(axis=0) + slack[1]

    at = np.append(np.arange(30 if samples > 1 else 1), rng.integers(30, size=15))
    units, load = np.bincount(at, minlength=30), rng.normal(size=(30, 2)) @ [50, 50j]
    load = np.where(units > 0, load, -injection[0])
    output = ((injection + load) / np.maximum(units, 1))[:, at]
    bus[:, Bus.PD], bus[:, Bus.QD] = load.real, load.imag
    bus[:, Bus.VMIN], bus[:, Bus.VMAX] = limits(np.abs(voltage), 0.1)
    branch[:, Branch.RATE_A] = limits(np.abs(np.vstack([at_from, at_to])), 20)[1]
    angles = np.angle(voltage[:, ends[:, 0]] * voltage[:, ends[:, 1]].conj(), deg=True)
    branch[:, Branch.ANGMIN], branch[:, Branch.ANGMAX] = limits(angles, 10)
    gen = np.tile(network.gen[0], (len(at), 1))
    gen[:, 0] = at + 1
    gen[:, Gen.PMIN], gen[:, Gen.PMAX] = limits(output.real, 20)
    gen[:, Gen.QMIN], gen[:, Gen.QMAX] = limits(output.imag, 20)
    gencost = network.gencost[rng.integers(6, size=len(at))]
    network = replace(network, bus=bus, gen=gen, branch=branch, gencost=gencost)
    return network, [Dispatch(v, s / base) for v, s in zip(voltage, output, strict=True)]


@pytest.mark.parametrize("samples", [1, 2, 40])
@pytest.mark.parametrize("seed", range(8))
def test_every_cut_holds_at_feasible_dispatches(seed, samples):
    network, dispatches = network_around(seed, samples)
    formulation = formulate(Grid.of(network))
    cuts = with_all_cuts(formulation).constraints[len(formulation.problem.constraints) :]
    assert cuts.redundant.all()
    assert {label.split()[0] for label in cuts.labels} >= {"bus", "branch"}
    for dispatch in dispatches:
        assert check.violation(formulation.grid, dispatch)[0] < 1e-10
        point = formulation.point(dispatch)
        values, sizes = cuts.polynomials(point).real, abs(cuts.polynomials)(np.abs(point))
        # The limits themselves come from rounded flows.
        assert (values >= -1e-13 * sizes).all()


def test_cuts_raise_a_loose_bound_and_not_past_the_optimum():
    formulation = formulate(Grid.of(load_network("pglib_opf_case5_pjm")))
    plain, cut = (
        relaxed(problem, Plan()).bound
        for problem in (formulation.problem, with_all_cuts(formulation))
    )
    assert plain == pytest.approx(16635.78, rel=1e-5)
    assert 1.01 * plain < cut <= 17551.90


@pytest.mark.parametrize(
    ("case", "cost", "published_gap"),
    [("case14_ieee__sad", 2776.8, 21.53), ("case30_ieee", 8208.5, 18.84)],
)
def test_pairs_are_second_order_cones_as_strong_as_pglibs(case, cost, published_gap):
    formulation = formulate(Grid.of(load_network(f"pglib_opf_{case}")))
    problem = with_all_cuts(formulation)
    wide = np.diff(problem.constraints.support(len(problem.variables)).indptr) > 2
    omitted = tuple(np.flatnonzero(wide & problem.constraints.redundant).tolist())
    compiled = compile_problem(problem, Plan(pairs=True, omitted=omitted))
    assert not compiled.emitted.program.cones.semidefinite
    solution = get_backend("clarabel").solve(compiled.emitted.program, Deadline())
    bound = proven_bound(problem, compiled.certificate(solution))
    assert 0 < 100 * (1 - bound / cost) <= published_gap + 0.01


def test_the_point_of_the_cones_is_the_optimum_on_a_radial_network():
    formulation = formulate(Grid.of(load_network("case33bw")))
    solved = relaxed(formulation.problem, Plan(pairs=True)).findings.guide
    assert check.violation(formulation.grid, formulation.dispatch(solved.point))[0] < 1e-4
