"""Tap changers and shunts are at their present step, or the user is told why not."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.network.columns import Branch, Bus
from tests.opf.files.pandapower.nets import add_bus, feeder

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2, "tap_pos": 1}
RATIO = TAP | {"tap_changer_type": "Ratio"}
TABLED = TAP | {"tap_dependency_table": True, "id_characteristic_table": 4}
STEPPED = {"step_dependency_table": True, "id_characteristic_table": 4, "max_step": 3}


@pytest.fixture
def net():
    net, rows = feeder(), {"id_characteristic": 4, "step": [1, 2]}
    impedances = {f"vk{side}_percent": [11.0, 13.0] for side in ("", "_hv", "_mv", "_lv")}
    impedances |= {name.replace("vk", "vkr"): 0.0 for name in impedances}
    ratios = {"voltage_ratio": [1.03, 1.05], "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(rows | ratios | impedances)
    net["shunt_characteristic_table"] = pd.DataFrame(rows | {"q_mvar": [-3, -7], "p_mw": [0, 1]})
    return net


def two_windings(net, **more):
    pp.create_transformer_from_parameters(
        net, 1, add_bus(net, 20), 100, 110, 20, 0, 9, 0, 0, **more
    )


def three_windings(net, **more):
    buses, data = (1, add_bus(net, 20), add_bus(net, 10)), (110, 20, 10, *[100] * 3, *[9] * 3)
    pp.create_transformer3w_from_parameters(net, *buses, *data, *[0] * 5, **more)


def test_transformers_that_share_a_table_are_each_at_their_own_step(net):
    for position in (1, 2):
        two_windings(net, **TABLED | {"tap_pos": position})
    two_windings(net, **RATIO)
    three_windings(net, **TABLED)
    network = opf.load_network(net)
    expected = [[1.03, 0.11], [1.05, 0.13], [1.02, 0.09], [1.03, 0.055]]
    np.testing.assert_allclose(network.branch[1:5][:, [Branch.TAP, Branch.BR_X]], expected)
    assert [warning[:31] for warning in network.warnings] == ["trafo 0, 1: each is at its own "]
    assert len(net.trafo_characteristic_table) == 2


def test_a_shunt_has_the_power_of_its_step(net):
    for step in (0, 2):
        pp.create_shunt(net, 1, 50, step=step, **STEPPED)
    pp.create_shunt(net, 1, 1, step=2, max_step=2)
    assert opf.load_network(net).bus[1, [Bus.GS, Bus.BS]].tolist() == [1, 7 - 2]


@pytest.mark.parametrize(
    ("add", "more", "kind"),
    [
        (two_windings, TABLED | {"tap_pos": 3}, "trafo"),
        (three_windings, TABLED | {"id_characteristic_table": 5}, "trafo3w"),
        (pp.create_shunt, STEPPED | {"bus": 1, "q_mvar": 1, "step": 3}, "shunt"),
    ],
)
def test_a_step_that_its_table_lacks_is_refused_if_in_service(net, add, more, kind):
    add(net, **more)
    with pytest.raises(InputError, match=rf"net\.{kind} 0: .*_table has no row"):
        opf.load_network(net)
    net[kind]["in_service"] = False
    assert not opf.load_network(net).warnings


@pytest.mark.parametrize(
    ("add", "more", "is_idle"),
    [
        (two_windings, RATIO, False),
        (two_windings, TAP, True),
        (two_windings, RATIO | {"tap_side": None}, True),
        (two_windings, RATIO | {"tap_neutral": np.nan}, True),
        (two_windings, {name.replace("tap", "tap2"): x for name, x in TAP.items()}, True),
        (three_windings, RATIO | {"tap_at_star_point": True}, True),
        (three_windings, RATIO | {"tap_at_star_point": True, "tap_step_degree": 0}, False),
    ],
)
def test_a_tap_that_pandapower_passes_over_is_told(net, add, more, is_idle):
    add(net, **more)
    network = opf.load_network(net)
    assert np.allclose(network.branch[:, Branch.TAP], 1) == is_idle
    assert ("tap position has no effect" in " ".join(network.warnings)) == is_idle


def test_iron_losses_without_a_side_are_told(net):
    three_windings(net)
    net.trafo3w["loss_side"] = "star"
    assert "trafo3w 0: no iron losses" in opf.load_network(net).warnings[0]
