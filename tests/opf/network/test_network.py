import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runopf

from polyopf.errors import InputError
from polyopf.opf.files import load_network
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, Cost, DcLine, Gen

TINY = Path(__file__).parents[2] / "data" / "tiny"


def tiny(name):
    return load_network(TINY / f"{name}.m")


def changed(network, table, row, column, value):
    values = getattr(network, table).copy()
    values[row, column] = value
    return replace(network, **{table: values})


def test_a_network_built_from_nothing_has_the_dispatch_found_by_hand():
    network = (
        Network("pair")
        .add_bus(20, pd_mw=100, vmin_pu=0.95, vmax_pu=1.05)
        .add_bus(7, reference=True)
        .add_generator(7, pmax_mw=60, qmin_mvar=-99, qmax_mvar=99, cost=[10, 0])
        .add_generator(20, pmax_mw=200, qmin_mvar=-99, qmax_mvar=99, cost=[0.1, 30, 5])
        .add_branch(7, 20, x_pu=0.1, rate_mva=500)
    )
    case = {name: getattr(network, name).copy() for name in ("bus", "gen", "branch", "gencost")}
    result = runopf(case | {"baseMVA": 100.0}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert result["f"] == pytest.approx(60 * 10 + 0.1 * 40**2 + 30 * 40 + 5, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("bus", Bus.PD, np.nan, "PD is NaN"),
        ("bus", Bus.QD, np.inf, "QD is infinite"),
        ("bus", Bus.BUS_I, 1, "repeated from row 1"),
        ("bus", Bus.BUS_I, 2.5, "2.5 is not an integer"),
        ("bus", Bus.BUS_I, -2, "-2 is not an integer"),
        ("bus", Bus.BUS_TYPE, 5, "BUS_TYPE is 5"),
        ("bus", Bus.VMIN, 1.2, "VMIN 1.2 is above VMAX 1"),
        ("gen", Gen.GEN_BUS, 9, "bus 9 is not in"),
        ("gen", Gen.PMIN, 201, "PMIN 201 is above PMAX 200"),
        ("gen", Gen.QMAX, -np.inf, "QMIN -200 is above QMAX -inf"),
        ("gen", [Gen.PMIN, Gen.PMAX], np.inf, "both inf"),
        ("branch", Branch.T_BUS, 7, "bus 7 is not in"),
        ("branch", Branch.ANGMIN, 10, "ANGMIN 10 is above ANGMAX 0"),
        ("branch", Branch.RATE_A, -1, "RATE_A is negative"),
        ("branch", Branch.BR_STATUS, 2, "BR_STATUS is 2"),
        ("gencost", Cost.MODEL, 3, "MODEL is 3"),
        ("gencost", Cost.NCOST, 3, "only 2 values"),
        ("gencost", Cost.NCOST, 1.5, "not a count"),
        ("gencost", Cost.MODEL, 1, "only 2 values"),
        ("gencost", Cost.COST + 1, np.nan, "column 6 is NaN"),
        ("dcline", DcLine.F_BUS, 3, "bus 3 is not in"),
        ("dcline", DcLine.PMIN, 51, "PMIN 51 is above"),
    ],
)
def test_a_bad_value_names_file_table_and_row(table, column, value, message):
    network = tiny("dc_line")
    last = len(getattr(network, table))
    with pytest.raises(InputError, match=rf"dc_line\.m: {table} row {last}: .*{message}"):
        changed(network, table, -1, column, value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"base_mva": 0}, "baseMVA"),
        ({"base_mva": "100"}, "baseMVA"),
        ({"bus": np.ones((2, 12))}, "bus has 12 columns"),
        ({"gen": [[1, 2], [3]]}, "gen is not a table"),
        ({"gen": np.ones((2, 21)) * 1j}, "gen is not a table"),
        ({"gencost": [[2, 0, 0, 1, 5]] * 3}, "3 rows for 2 generators"),
        ({"gencost": [[1, 0, 0, 2, 5, 0, 5, 9]] * 2}, "row 1: .*increasing"),
        ({"dclinecost": [[2, 0, 0, 1, 5]]}, "1 rows for 0 DC lines"),
        *(
            ({"extra": {field: np.ones((1, 1))}}, f"field {field} .* not modelled")
            for field in ("A", "l", "u", "N", "userfcn", "reserves", "if", "softlims", "dcbus")
        ),
    ],
)
def test_a_bad_table_or_field_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(tiny("base"), **change)


def test_limits_of_what_is_out_of_service_do_not_matter():
    assert changed(tiny("out_of_service"), "gen", 0, Gen.PMIN, 999).gen[0, Gen.PMIN] == 999
    assert changed(tiny("isolated_bus"), "gen", 2, Gen.PMIN, 999).gen[2, Gen.PMIN] == 999


def test_tables_are_private_copies_and_stay_read_only_when_pickled():
    bus = tiny("base").bus.copy()
    network = replace(tiny("base"), bus=bus)
    bus[1, Bus.PD] = 0
    again = pickle.loads(pickle.dumps(network))
    assert again.bus[1, Bus.PD] == 100
    assert again.source == network.source
    with pytest.raises(ValueError, match="read-only"):
        again.bus[1, Bus.PD] = 0


def test_loads_and_voltages_change_by_bus_number():
    network = tiny("odd_numbers").set_load(17, qd_mvar=4)
    loads = np.s_[:, [Bus.PD, Bus.QD]]
    assert network.scale_load(2).bus[loads].tolist() == [[200, 0], [0, 8]]
    assert network.scale_load(2, 9001).bus[loads].tolist() == [[200, 0], [0, 4]]
    assert network.scale_load(2, [17, 17]).bus[loads].tolist() == [[100, 0], [0, 8]]
    assert network.bus[loads].tolist() == [[100, 0], [0, 4]]
    assert network.set_voltage_limits(17, vmax_pu=1.1).bus[:, Bus.VMAX].tolist() == [1, 1.1]


def test_outages():
    network = tiny("base").add_branch(2, 1, x_pu=0.2).add_generator(2, pmax_mw=5, cost=[1, 0])
    assert network.take_out_branch(1, 2, circuit=2).branch[:, Branch.BR_STATUS].tolist() == [1, 0]
    assert network.take_out_branch_row(1).branch[:, Branch.BR_STATUS].tolist() == [0, 1]
    assert network.take_out_generator(1).gen[:, Gen.GEN_STATUS].tolist() == [0, 1, 1]
    assert network.take_out_generator(2, unit=2).gen[:, Gen.GEN_STATUS].tolist() == [1, 1, 0]
    assert network.set_generator_limits(2, 1, pmax_mw=9).gen[:, Gen.PMAX].tolist() == [200, 9, 5]


def test_angle_limits_follow_the_direction_asked_for():
    branch = tiny("angle_both_zero").set_branch_limits(2, 1, angmax_deg=5, rate_mva=70).branch
    assert branch[0, [Branch.RATE_A, Branch.ANGMIN, Branch.ANGMAX]].tolist() == [70, -5, 360]


def test_costs_stay_with_their_generators():
    old = tiny("reactive_cost")
    new = old.add_generator(1, pmax_mw=9, cost=[(0, 0), (9, 90)]).set_cost(2, cost=[7, 0])
    assert new.gencost[1, :6].tolist() == [2, 0, 0, 2, 7, 0]
    assert new.gencost[2, :8].tolist() == [1, 0, 0, 2, 0, 0, 9, 90]
    assert np.array_equal(new.gencost[[0, 3, 4], : old.gencost.shape[1]], old.gencost[[0, 2, 3]])
    assert not new.gencost[5, Cost.COST :].any()


def test_names_grow_with_their_table():
    names = load_network("case14").add_bus(99).extra["bus_name"]
    assert names.shape == (15, 1)
    assert names[-2:, 0].tolist() == ["Bus 14    LV", ""]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda n: n.scale_load(2, 5), "no bus 5"),
        (lambda n: n.scale_load("2"), "expected a number"),
        (lambda n: n.take_out_branch(1, 2), "2 circuits between buses 1 and 2"),
        (lambda n: n.take_out_branch(1, 3), "no branch between"),
        (lambda n: n.take_out_branch_row(0), "no row 0"),
        (lambda n: n.take_out_generator(3), "no generator at bus 3"),
        (lambda n: n.add_bus(2), "repeated"),
        (lambda n: n.add_generator(1, pmax_mw=1), "needs a cost"),
        (lambda n: n.set_cost(1, cost=5), "list of coefficients"),
        (lambda n: n.set_generator_limits(1, pmin_mw=1e4), "above PMAX"),
    ],
)
def test_a_wrong_edit_is_refused(edit, message):
    with pytest.raises(InputError, match=message):
        edit(tiny("antiparallel"))
