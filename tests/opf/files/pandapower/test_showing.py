"""What a user of a net reads: its own elements and units, and what the model assumed."""

import json
import re

import pandapower as pp
import pytest
from click.testing import CliRunner

from polyopf import InputError, opf, report
from polyopf.cli import main
from tests.opf.files.pandapower.nets import (
    add_bus,
    add_dcline,
    add_flexible,
    add_grid,
    add_line,
    empty,
    feeder,
)
from tests.report.test_page import Page


def substation(low=0.9, load_mw=20):
    """A 25 MVA transformer with iron losses, and so an auxiliary bus, feeds two joined buses."""
    net = empty()
    add_bus(net, index=10)
    add_bus(net, 20, index=0, name="<b>bar</b>")
    add_bus(net, 20, low, index=1)
    add_grid(net, 10, 10)
    pp.create_transformer(net, 10, 0, "25 MVA 110/20 kV", max_loading_percent=90, index=7, name="T")
    pp.create_switch(net, 0, 1, "b")
    pp.create_load(net, 1, load_mw, 8)
    return net


@pytest.fixture(scope="module")
def congested():
    """Two loads that pay more than power costs: one gets its 1 MW, and the other fills trafo 7."""
    net = substation(load_mw=10)
    for most, price in ((1, -30), (50, -20)):
        pp.create_poly_cost(net, add_flexible(net, "load", 0, most), "load", price)
    return opf.solve(net, order=1, gap=0.01)


def test_binding_limits_have_the_nets_names_and_units(congested):
    found = {(row["label"], row["net_column"]): row for row in congested.binding}
    assert found.keys() == {("trafo 7", "max_loading_percent"), ("load 1", "max_p_mw")}
    rating, load = found["trafo 7", "max_loading_percent"], found["load 1", "max_p_mw"]
    keys = "net_table", "net_index", "net_value", "net_bound", "net_unit", "bound", "unit"
    near = lambda x: pytest.approx(x, rel=1e-4)  # noqa: E731
    assert [rating[key] for key in keys] == ["trafo", 7, near(90), 90, "%", near(0.225), "pu"]
    assert [load[key] for key in keys] == ["load", 1, near(1), 1, "MW", -1, "MW"]
    assert (load["element"], load["row"], load["limit"]) == ("gen", 2, "pmin")


def test_a_dc_line_binds_at_its_own_limit():
    net = empty()
    add_grid(net, add_bus(net), 10)
    add_grid(net, add_bus(net), 30)
    pp.create_load(net, 1, 50)
    add_dcline(net, 0, 1, 20)
    (row,) = opf.solve(net).binding
    assert (row["label"], row["net_column"], row["net_bound"]) == ("dcline 0", "max_p_mw", 20)
    assert row["net_value"] == pytest.approx(20, rel=1e-4)


def test_a_report_shows_the_nets_elements_and_no_auxiliary_bus(congested):
    page = Page(congested)
    assert len(congested.bus) == 3  # 10, 0 with 1, and the auxiliary 11
    assert "3 buses, 1 trafo, 1 ext_grid, 3 loads, 1 switch" in page.text
    assert "trafo 7 T max_loading_percent 90.00 90.00 %" in page.text
    assert "load 1 1 1.00 0.00 0.0 1.0" in page.text
    assert re.search(r"trafo 7 T buses 10-0 [-\d. ]+ 90.0 max_loading_percent", page.text)
    assert "joined to bus 0" in page.text
    assert "Held as given: the tap changer of trafo 7" in page.text
    assert "<b>bar</b>" in page.text
    assert "$" not in page.text
    assert "<td>11<td>" not in page.html
    assert {text.get_text() for text in report.plot_network(congested).texts} == {"0", "1", "10"}
    ticks = report.plot_voltages(congested).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["10", "0", "1"]


def test_infeasible_says_that_the_taps_were_held(tmp_path):
    """At tap -4, runpp puts the low side above 0.99."""
    pp.to_json(substation(low=0.99), path := str(tmp_path / "net.json"))
    done = CliRunner().invoke(main, ["solve", path, "--json", str(tmp_path / "out.json")])
    result = json.loads((tmp_path / "out.json").read_text())
    assert (done.exit_code, result["warnings"]) == (3, [])
    for text in (done.stdout, result["message"], result["assumptions"][0]):
        assert "held as given: the tap changer of trafo 7; switch 0 closed" in text
    assert result["diagnosis"][0]["at"] in ("bus 1", "bus 10")

    shown = CliRunner().invoke(main, ["inspect", path]).stdout
    assert re.search(r"bus +3 read.*\ntrafo +1 read", shown)


def test_what_is_held_or_ignored_is_named():
    net = feeder()
    middle, low = add_bus(net, 20), add_bus(net, 10)
    pp.create_transformer3w(net, 1, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer_from_parameters(
        net, 1, low, 25, 110, 10, 0.3, 10, 0, 0, max_loading_percent=100
    )
    pp.create_shunt(net, low, 1, max_step=3)
    pp.create_switch(net, 1, add_line(net, 0, 1), "l", closed=False)
    pp.create_switch(net, 1, 0, "l", in_ka=0.1)
    pp.create_sgen(net, 1, 2)
    pp.create_sgen(net, 1, 2, min_p_mw=0, max_p_mw=3)
    pp.create_gen(net, 1, 2, controllable=False)
    add_flexible(net, "storage", -1, 1, soc_percent=50, sn_mva=0.5)
    network = opf.load_network(net)
    assert network.origin.held == (
        "the tap changer of trafo3w 0",
        "the step of shunt 0",
        "switch 0 open",
        "switch 1 closed",
        "the voltage of ext_grid 0 (not controllable)",
        "the power and voltage of gen 0 (not controllable)",
        "the power of sgen 1 (limits given, but not controllable)",
    )
    assert network.origin.ignored == (
        "the energy of storage 0",
        "the sn_mva of storage 0",
        "the rating of trafo3w 0 (no max_loading_percent)",
        "the in_ka of switch 1",
    )
    assert network.warnings == ()


@pytest.mark.parametrize(
    ("soc_percent", "least", "most", "is_short"),
    [(0, -1, 1, True), (0, 0, 1, False), (100, 0, 1, True), (50, -1, 1, False), (50, -60, 0, True)],
)
def test_a_store_that_may_run_empty_or_full_gets_a_warning(soc_percent, least, most, is_short):
    net = feeder()
    add_flexible(net, "storage", least, most, soc_percent=soc_percent)
    warnings = opf.load_network(net).warnings
    assert [text.startswith("storage 0: may run empty") for text in warnings] == [True] * is_short


def test_a_zero_impedance_is_named_as_the_net_has_it():
    net = feeder()
    add_line(net, 1, add_bus(net), x_pu=0, index=5)
    with pytest.raises(InputError, match="line 5: zero impedance"):
        opf.solve(net)
