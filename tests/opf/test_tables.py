import json

import numpy as np
import pytest

from polyopf.opf.binding import binding_limits
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.opf.prices import Prices
from polyopf.opf.tables import tables
from tests.opf.oracles import changed, local_optimum, pypower_case, solved, tiny


def optimum(grid):
    formulation = formulate(grid)
    return formulation.dispatch(local_optimum(formulation))


@pytest.mark.parametrize(
    ("table", "keys", "columns"),
    [
        ("bus", "id vm va_deg lam_p lam_q", [Bus.BUS_I, Bus.VM, Bus.VA, Bus.LAM_P, Bus.LAM_Q]),
        ("gen", "bus pg_mw qg_mvar", [Gen.GEN_BUS, Gen.PG, Gen.QG]),
        ("branch", "from to pf_mw qf_mvar pt_mw qt_mvar", [0, 1, *range(Branch.PF, Branch.QT + 1)]),
    ],
)
def test_tables_are_pypowers(table, keys, columns):
    network, dispatch, result = solved("case118")
    prices = result["bus"][:, Bus.LAM_P] + 1j * result["bus"][:, Bus.LAM_Q]
    rows = tables(network, Grid.of(network), dispatch, Prices(prices, {}))[table]
    found = [[row[key] for key in keys.split()] for row in rows]
    np.testing.assert_allclose(found, result[table][:, columns], atol=1e-8)


def test_what_is_out_of_service_keeps_its_row():
    network = changed(pypower_case("case9"), "bus", 1, {Bus.BUS_TYPE: 4})
    grid = Grid.of(network)
    found = json.loads(
        json.dumps(tables(network, grid, grid.start, Prices(np.ones(8), {})), allow_nan=False)
    )
    idle = dict.fromkeys(["pg_mw", "qg_mvar", "mu_pmax", "mu_pmin", "mu_qmax", "mu_qmin"], 0)
    assert found["gen"][1] == {"bus": 2, **idle, "in_service": False}
    assert found["gen"][2]["pg_mw"] == 85
    assert [row["lam_p"] for row in found["bus"][:3]] == [1, None, 1]
    assert [row["qf_mvar"] == 0 for row in found["branch"][5:8]] == [False, True, False]


def test_without_a_dispatch_nothing_is_made_up():
    network = tiny("dc_line")
    found = tables(network, Grid.of(network), None)
    assert [len(rows) for rows in found.values()] == [2, 2, 1, 1]
    for rows in found.values():
        for row in rows:
            known = {key for key, value in row.items() if value is not None}
            assert known <= {"id", "bus", "from", "to", "in_service"}


def test_a_dc_line_is_reported_from_end_to_end():
    network = tiny("dc_line")
    grid = Grid.of(network, dclines=True)
    dispatch = Dispatch(np.ones(2, complex), np.array([0, 0, -0.5 + 0.1j, 0.49 - 0.05j]))
    (line,) = tables(network, grid, dispatch)["dcline"]
    assert [line[key] for key in ("pf_mw", "pt_mw", "qf_mvar", "qt_mvar")] == [50, 49, 10, -5]


def test_angles_run_on_past_half_a_turn():
    network = changed(tiny("base"), "bus", 0, {Bus.VA: 200})
    for bus in range(3, 12):
        network = network.add_bus(bus).add_branch(bus, bus - 1, x_pu=0.1)
    degrees = 200 - 80.0 * np.arange(11)
    dispatch = Dispatch(np.exp(1j * np.radians(degrees)), np.zeros(2, complex))
    rows = tables(network, Grid.of(network), dispatch)["bus"]
    assert [row["va_deg"] for row in rows] == pytest.approx(degrees)


def test_binding_limits_are_those_with_a_multiplier():
    network, dispatch, result = solved("case30")
    columns = {
        "bus": {"vmax": Bus.MU_VMAX, "vmin": Bus.MU_VMIN},
        "gen": {"pmax": Gen.MU_PMAX, "pmin": Gen.MU_PMIN, "qmax": Gen.MU_QMAX, "qmin": Gen.MU_QMIN},
        "branch": {"flow_from": Branch.MU_SF, "flow_to": Branch.MU_ST},
    }
    expected = {
        (table, row + 1, limit)
        for table, limits in columns.items()
        for limit, column in limits.items()
        for row in np.flatnonzero(result[table][:, column] > 1e-4)
    }
    found = binding_limits(Grid.of(network), dispatch)
    assert len(expected) > 1
    assert {(row["element"], row["row"], row["limit"]) for row in found} == expected


@pytest.mark.parametrize(
    ("name", "limit", "bound"), [("angle_one_zero", "angmax", 0), ("flow_limit", "flow_to", 60)]
)
def test_binding_limits_are_in_the_files_units(name, limit, bound):
    grid = Grid.of(tiny(name))
    (row,) = (row for row in binding_limits(grid, optimum(grid)) if row["limit"] == limit)
    assert (row["value"], row["bound"]) == pytest.approx((bound, bound), abs=1e-4)
