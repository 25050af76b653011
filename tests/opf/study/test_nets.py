"""Studies on a pandapower net, by its own indices."""

import pytest

from polyopf import opf
from polyopf.errors import InputError

pp = pytest.importorskip("pandapower")


def feeder():
    net = pp.create_empty_network()
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    for index, kv in ((7, 110), (3, 20), (12, 20)):
        pp.create_bus(net, kv, index=index, **limits)
    pp.create_ext_grid(net, 7)
    pp.create_transformer(net, 7, 3, "25 MVA 110/20 kV", index=4)
    pp.create_line(net, 3, 12, 2, "NA2XS2Y 1x240 RM/25 12/20 kV", index=9)
    flexible = {"min_p_mw": 0, "max_p_mw": 9, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_load(net, 12, 1, index=5, controllable=True, **flexible)
    return net


def test_elements_have_the_nets_indices_columns_and_signs():
    m = opf.Model(feeder())
    m.require(m.net.trafo[4].p_hv_mw <= 5)
    m.maximize(m.net.load[5].p_mw)
    result = m.solve()
    tables = result.tables()
    assert result.status == "optimal"
    assert tables["res_trafo"].p_hv_mw[4] == pytest.approx(5, abs=1e-5)
    assert result.cost == pytest.approx(tables["res_load"].p_mw[5])
    assert result.value(m.net.line[9].q_to_mvar) == pytest.approx(
        tables["res_line"].q_to_mvar[9], abs=1e-6
    )
    assert result.value(m.net.bus[12].vm) == pytest.approx(tables["res_bus"].vm_pu[12])
    with pytest.raises(InputError, match="line 0 is not in the net"):
        m.net.line[0]
