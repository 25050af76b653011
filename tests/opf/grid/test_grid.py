from dataclasses import replace

import numpy as np
import pytest

from polyopf.errors import InputError
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from tests.opf.oracles import EXPECTED, changed, pypower_case, tiny


@pytest.mark.parametrize("name", [name for name in EXPECTED if "error" in EXPECTED[name]])
def test_bad_tiny_cases_are_refused(name):
    with pytest.raises(InputError, match=EXPECTED[name]["error"]):
        Grid.of(tiny(name))


def test_an_isolated_bus_takes_its_equipment_with_it():
    grid = Grid.of(changed(pypower_case("case9"), "bus", 1, {Bus.BUS_TYPE: 4}))
    assert grid.buses.id.tolist() == [1, 3, 4, 5, 6, 7, 8, 9]
    assert grid.units.row.tolist() == [0, 2]
    assert grid.buses.id[grid.units.bus].tolist() == [1, 3]
    assert grid.branches.row.tolist() == [0, 1, 2, 3, 4, 5, 7, 8]
    assert grid.branches.labels()[-1] == "branch 9 (9-4)"


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ((0, 0), (-180, 180)),
        ((-360, 360), (-180, 180)),
        ((0, 360), (0, 180)),
        ((-np.inf, 0), (-180, 0)),
        ((-30, 200), (-30, 200)),
        ((150, 210), (150, 210)),
        ((-200, -190), (-200, -190)),
        ((200, 360), (200, 380)),
        ((-200, 200), (-180, 180)),
    ],
)
def test_angle_limits(given, meant):
    limits = {Branch.ANGMIN: given[0], Branch.ANGMAX: given[1]}
    branches = Grid.of(changed(tiny("base"), "branch", 0, limits)).branches
    assert np.degrees([branches.angmin[0], branches.angmax[0]]) == pytest.approx(meant)
    assert branches.has_angle_limit[0] == (meant != (-180, 180))


@pytest.mark.parametrize(("rate", "meant"), [(0, np.inf), (1e10, np.inf), (50, 0.5)])
def test_ratings(rate, meant):
    assert Grid.of(tiny("base").set_branch_limits(1, 2, rate_mva=rate)).branches.rating == [meant]


@pytest.mark.parametrize(
    ("table", "row", "values", "message"),
    [
        ("gen", 1, {Gen.PC1: 50, Gen.PC2: 10}, "gen row 2: capability curve: PC1"),
        ("gen", 1, {Gen.PC2: 10}, "gen row 2: capability curve: its upper line"),
        ("bus", slice(None), {Bus.BUS_TYPE: 4}, "no bus is in service"),
    ],
)
def test_refusals_name_the_place(table, row, values, message):
    with pytest.raises(InputError, match=rf"base\.m: {message}"):
        Grid.of(changed(tiny("base"), table, row, values))


def test_an_unknown_objective_is_refused():
    with pytest.raises(InputError, match="'cost' or 'loss'"):
        Grid.of(tiny("base"), "profit")


def test_an_island_without_a_reference_is_kept_with_a_warning():
    grid = Grid.of(tiny("base").take_out_branch(1, 2))
    assert grid.anchors.tolist() == [0, 1]
    assert grid.warnings == ("no reference bus in the island of bus 2: its angle is free",)


def test_what_is_read_in_a_special_way_is_said():
    assert "--dclines" in Grid.of(tiny("dc_line")).warnings[0]
    assert not Grid.of(tiny("dc_line"), dclines=True).warnings
    assert "gen row 3" in Grid.of(tiny("dispatchable_box")).warnings[0]


def test_a_dc_limit_holds_where_the_power_enters():
    network = changed(tiny("dc_line"), "dcline", 0, {DcLine.PMIN: -20})
    units = Grid.of(network, dclines=True).units
    assert units.pmin[2:].tolist() == [-0.5, -0.2]
    assert units.pmax[2:].tolist() == [np.inf, np.inf]


def test_a_curve_that_does_not_cut_the_box_is_left_out():
    grid = Grid.of(tiny("capability_curve"))
    assert grid.couplings.labels == ("gen 1 upper capability curve",)


def test_a_bare_bus_is_a_grid():
    network = replace(tiny("base"), gen=[], branch=[], gencost=None)
    assert len(Grid.of(network).units) == 0
