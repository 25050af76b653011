"""Cases for the model's tests, and answers that come from PYPOWER and SciPy."""

import json
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
from pypower.api import ppoption, runopf
from scipy.optimize import minimize

from polyopf.model import Relation
from polyopf.opf.files import load_network
from polyopf.opf.grid import Dispatch
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, Gen

TINY = Path(__file__).parents[1] / "data" / "tiny"
EXPECTED = json.loads((TINY / "expected.json").read_text())
TABLES = ("bus", "gen", "branch", "gencost")


def tiny(name):
    return load_network(TINY / f"{name}.m")


def pypower_case(name):
    case = getattr(import_module(f"pypower.{name}"), name)()
    return Network(name, case["baseMVA"], **{table: case[table] for table in TABLES})


def changed(network, table, row, values):
    copy = getattr(network, table).copy()
    for column, value in values.items():
        copy[row, column] = value
    return replace(network, **{table: copy})


def twisted_case(seed=0):
    """case30 with random taps, shifts, charging and shunts."""
    rng, network = np.random.default_rng(seed), pypower_case("case30")
    count, rows = len(network.branch), slice(None)
    branch = {
        Branch.TAP: rng.uniform(0.9, 1.1, count) * (rng.random(count) < 0.7),
        Branch.SHIFT: rng.uniform(-30, 30, count),
        Branch.BR_B: rng.uniform(0, 0.2, count),
    }
    shunts = {Bus.GS: rng.normal(size=30), Bus.BS: rng.normal(size=30)}
    return changed(changed(network, "branch", rows, branch), "bus", rows, shunts)


def random_voltage(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.9, 1.1, count) * np.exp(1j * rng.uniform(-3, 3, count))


@cache
def solved(name):
    """A PYPOWER case, its optimal dispatch, and PYPOWER's whole result."""
    network = pypower_case(name)
    case = {table: getattr(network, table).copy() for table in TABLES}
    options = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_FEASTOL=1e-9, PDIPM_COMPTOL=1e-9)
    result = runopf({"version": "2", "baseMVA": network.base_mva, **case}, options)
    assert result["success"]
    bus, gen = result["bus"].T, result["gen"].T
    voltage = bus[Bus.VM] * np.exp(1j * np.radians(bus[Bus.VA]))
    return network, Dispatch(voltage, (gen[Gen.PG] + 1j * gen[Gen.QG]) / network.base_mva), result


def as_reals(problem, point):
    return np.concatenate([point.real, point.imag[problem.variables.is_complex]])


def as_point(problem, reals):
    point = reals[: len(problem.variables)].astype(complex)
    point[problem.variables.is_complex] += 1j * reals[len(point) :]
    return point


def local_optimum(formulation):
    """Minimize a small problem with SLSQP."""
    problem, constraints = formulation.problem, formulation.problem.constraints
    equal = constraints.relation == Relation.ZERO

    def values(reals):
        return constraints.polynomials(as_point(problem, reals))

    result = minimize(
        lambda reals: problem.value(as_point(problem, reals)) / 1000,
        as_reals(problem, formulation.start),
        method="SLSQP",
        jac="3-point",
        constraints=[
            {"type": "eq", "fun": lambda reals: values(reals)[constraints.starts[equal]].real},
            {"type": "ineq", "fun": lambda reals: constraints.slacks(values(reals))[~equal]},
        ],
        options={"ftol": 1e-10, "maxiter": 200},
    )
    return as_point(problem, result.x)
