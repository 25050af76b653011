import numpy as np
import pytest
import sympy as sp
from pypower.makeYbus import makeYbus

from polyopf.errors import InputError
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import State
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.network.columns import Branch
from polyopf.report.equations import rectangular_equations
from tests.opf.oracles import changed, random_voltage, tiny, twisted_case


def pypower_powers(network, voltage):
    bus, branch = network.bus.copy(), network.branch.copy()
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    start, end = branch[:, :2].astype(int).T
    y_bus, y_from, y_to = makeYbus(network.base_mva, bus, branch)
    return (
        voltage * np.conj(y_bus @ voltage),
        voltage[start] * np.conj(y_from @ voltage),
        voltage[end] * np.conj(y_to @ voltage),
    )


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_injections_and_flows_are_pypowers(seed, exact):
    network, voltage = twisted_case(seed), random_voltage(30, seed)
    grid = Grid.of(network)
    state = build(State(grid, exact))
    point = state.point(Dispatch(voltage, grid.start.output))
    injection, *flows = pypower_powers(network, voltage)
    np.testing.assert_allclose(state.injection(point), injection, atol=1e-11)
    np.testing.assert_allclose([state.at_from(point), state.at_to(point)], flows, atol=1e-11)
    np.testing.assert_allclose(check.flows(grid, voltage), flows, atol=1e-11)


def test_rectangular_equations_are_pypowers():
    network, voltage = twisted_case(), random_voltage(30)
    _, at_from, at_to = pypower_powers(network, voltage)
    row = network.branch[0]
    series = 1 / complex(row[Branch.BR_R], row[Branch.BR_X])
    values = {"g": series.real, "b": series.imag, "b_c": row[Branch.BR_B], "g_k": 2, "b_k": 3}
    values |= {"tau": row[Branch.TAP] or 1, "theta": np.radians(row[Branch.SHIFT])}
    for end, phasor in {"f": voltage[0], "t": voltage[1], "k": 1 + 2j}.items():
        values |= {f"V_d{end}": phasor.real, f"V_q{end}": phasor.imag}
    equations = rectangular_equations()
    for end, expected in {"f": at_from[0], "t": at_to[0], "k": 10 - 15j}.items():
        power = equations[f"P_{end}"] + sp.I * equations[f"Q_{end}"]
        number = power.subs({symbol: values[symbol.name] for symbol in power.free_symbols})
        assert complex(number) == pytest.approx(expected)
    assert not any(equation.has(sp.I) for equation in equations.values())


def test_zero_impedance_is_refused_only_when_formulating():
    grid = Grid.of(changed(tiny("base"), "branch", 0, {Branch.BR_X: 0}))
    with pytest.raises(InputError, match=r"branch row 1: zero impedance.*--merge"):
        formulate(grid)
