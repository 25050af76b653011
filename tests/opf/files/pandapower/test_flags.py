import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from polyopf import InputError, opf
from tests.opf.files.pandapower.nets import add_bus, add_flexible, feeder

DEFAULTS = {
    "in_service": True,
    "closed": True,
    "slack": False,
    "reactive_capability_curve": False,
    "tap_dependency_table": False,
    "tap_at_star_point": False,
    "step_dependency_table": False,
    "tap_dependent_impedance": False,
    "controllable": False,
}


@pytest.fixture(scope="module")
def net():
    """One of each element that has flags, and every flag at its default."""
    net = feeder()
    middle, low, joined = add_bus(net, 20), add_bus(net, 10), add_bus(net)
    pp.create_transformer(net, 1, middle, "25 MVA 110/20 kV", tap_pos=2)
    pp.create_transformer3w(net, 1, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    pp.create_switch(net, 1, joined, "b")
    pp.create_shunt(net, low, 1)
    pp.create_sgen(net, joined, 2)
    pp.create_storage(net, 1, 1, 10)
    pp.create_gen(net, 1, 5, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=1)
    return net


def tables(net):
    network = opf.load_network(net)
    return [table.tolist() for table in (network.bus, network.gen, network.branch)]


@pytest.fixture(scope="module")
def expected(net):
    return tables(net)


@pytest.mark.parametrize(
    ("blank", "dtype"),
    [
        (np.nan, float),
        (np.nan, object),
        (None, object),
        (pd.NA, object),
        (pd.NA, "boolean"),
        ("", object),
        ("no column", None),
    ],
)
def test_a_blank_flag_has_its_default(net, expected, blank, dtype):
    blanked = copy.deepcopy(net)
    for kind in [
        "bus",
        "line",
        "trafo",
        "trafo3w",
        "switch",
        "shunt",
        "ext_grid",
        "gen",
        "sgen",
        "load",
        "storage",
    ]:
        frame = blanked[kind].drop(columns=list(DEFAULTS), errors="ignore")
        if dtype is not None:
            frame = frame.assign(**dict.fromkeys(DEFAULTS, pd.Series(blank, frame.index, dtype)))
        blanked[kind] = frame
    assert tables(blanked) == expected


def test_flags_may_be_words_as_a_spreadsheet_writes_them(net):
    worded = copy.deepcopy(net)
    worded.sgen["in_service"] = "FALSE"
    worded.switch["closed"] = "True"
    without = copy.deepcopy(net)
    without.sgen["in_service"] = False
    assert tables(worded) == tables(without)
    worded.sgen["in_service"] = "maybe"
    with pytest.raises(InputError, match=r"net\.sgen 0: in_service is neither True nor False"):
        tables(worded)


def test_a_flag_that_refers_to_no_characteristic_is_unset(net, expected):
    flagged = copy.deepcopy(net)
    flagged.gen["reactive_capability_curve"] = True
    flagged.trafo["tap_dependency_table"] = True
    flagged.trafo3w["tap_dependency_table"] = True
    flagged.shunt["step_dependency_table"] = True
    assert tables(flagged) == expected
    assert opf.load_network(flagged).warnings == opf.load_network(net).warnings
    assert flagged.gen.reactive_capability_curve.all()

    flagged["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": [0]})
    assert (
        "gen 0: reactive_capability_curve is taken as False"
        in opf.load_network(flagged).warnings[0]
    )


def test_adding_a_controllable_sgen_leaves_the_others_fixed():
    """As in a SimBench net. Of 50 MW, 2 are fixed and 5 are free; the rest costs 10 each."""
    net = feeder()
    pp.create_sgen(net, 1, 2)
    net.sgen["controllable"] = net.sgen["reactive_capability_curve"] = pd.Series(
        [np.nan], dtype=object
    )
    add_flexible(net, "sgen", 0, 5)
    result = opf.solve(net)
    assert (result.status, result.cost) == ("optimal", pytest.approx(430, rel=1e-5))
    assert result.tables()["res_sgen"].index.tolist() == [1]
    assert len(result.warnings) == int(net.sgen.controllable[0])


def test_a_changed_private_part_of_pandapower_is_a_clear_error(monkeypatch):
    monkeypatch.delattr("pandapower.pd2ppc._init_ppc")
    with pytest.raises(InputError, match=r"_init_ppc.*private parts of pandapower.*pip install"):
        opf.load_network(feeder())
