"""pandapower judges our answers for random nets: `runpp` the physics, and `runopp` the cost."""

import numpy as np
import pandapower as pp
import pytest

from polyopf import opf
from tests.opf.files.pandapower.random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

SEEDS = range(4)


def set_points(net, tables):
    voltage = tables["res_bus"].vm_pu
    for kind in ("gen", "sgen", "load", "storage"):
        chosen = tables[f"res_{kind}"]
        chosen = chosen[net[kind].controllable[chosen.index].astype(bool)]
        for column in chosen.columns.intersection(net[kind].columns):
            net[kind].loc[chosen.index, column] = chosen[column]
    for table in (net.gen, net.ext_grid):
        free = table.controllable.astype(bool)
        table.loc[free, "vm_pu"] = voltage[table.bus[free]].to_numpy()
    flows = tables["res_dcline"]
    net.dcline["p_mw"] = flows.p_from_mw.where(net.dcline.p_mw > 0, -flows.p_to_mw)
    for end in ("from", "to"):
        net.dcline[f"vm_{end}_pu"] = voltage[net.dcline[f"{end}_bus"]].to_numpy()


def assert_within(values, table, low, high, slack=1e-3):
    assert not (values < table.get(low, np.nan) - slack).any()
    assert not (values > table.get(high, np.nan) + slack).any()


def cost_in_results(net):
    total = 0
    for row in net.poly_cost.itertuples():
        p, q = net[f"res_{row.et}"].loc[row.element, ["p_mw", "q_mvar"]]
        total += row.cp0_eur + row.cp1_eur_per_mw * p + row.cp2_eur_per_mw2 * p**2
        total += row.cq2_eur_per_mvar2 * q**2
    for row in net.pwl_cost.itertuples():
        p, (start, _, slope) = net[f"res_{row.et}"].p_mw[row.element], row.points[0]
        total += start * slope + sum(c * (np.clip(p, a, b) - a) for a, b, c in row.points)
    return total


@pytest.mark.parametrize("seed", SEEDS)
def test_runpp_at_our_set_points_finds_our_answer_within_the_limits(seed):
    net = random_net(seed)
    result = opf.solve(net, order=1)
    assert result.cost is not None, result.message
    tables = result.tables()
    set_points(net, tables)
    pp.runpp(net, numba=False, init="dc", max_iteration=30)
    for name, table in tables.items():
        theirs = net[name].loc[table.index, table.columns.drop(["lam_p", "lam_q"], errors="ignore")]
        theirs = theirs if name == "res_bus" else theirs.dropna()
        tolerance = 1e-5 if name == "res_bus" else 1e-3
        ours = table.loc[theirs.index, theirs.columns]
        np.testing.assert_allclose(ours, theirs, atol=tolerance, err_msg=name)
    assert_within(net.res_bus.vm_pu, net.bus, "min_vm_pu", "max_vm_pu", 1e-6)
    for kind in ("line", "trafo", "trafo3w"):
        assert_within(net[f"res_{kind}"].loading_percent, net[kind], "", "max_loading_percent")
    for kind in ("gen", "sgen", "load", "storage"):
        for power in ("p_mw", "q_mvar"):
            assert_within(net[f"res_{kind}"][power], net[kind], f"min_{power}", f"max_{power}")
    assert result.cost == pytest.approx(cost_in_results(net), abs=1e-2)


def test_our_cost_is_no_higher_than_runopps():
    compared = 0
    for seed in SEEDS:
        net = random_net(seed, as_runopp=True)
        result = opf.solve(net, order=1)
        try:
            pp.runopp(net, numba=False, init="pf", delta=1e-8)
        except pp.OPFNotConverged:
            continue
        compared += 1
        assert result.cost <= net.res_cost + 1e-5 * abs(net.res_cost), seed
    assert 2 * compared >= len(SEEDS)
