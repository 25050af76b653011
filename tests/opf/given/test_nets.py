"""`opf.check` on what pandapower's power flow leaves in a net."""

import pytest

from polyopf import InputError, opf

pp = pytest.importorskip("pandapower")

from tests.opf.files.pandapower.nets import add_bus, add_flexible, add_line, feeder  # noqa: E402
from tests.opf.files.pandapower.random_nets import random_net  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def flowed(net):
    pp.runpp(net, numba=False, init="dc", max_iteration=30)
    return net


@pytest.mark.parametrize("seed", range(2))
def test_a_power_flow_balances_every_bus(seed):
    """These nets have star points, open ends, xwards and DC lines, with inner buses."""
    net = flowed(random_net(seed))
    names = [each["constraint"] for each in opf.check(net).violations]
    assert not [name for name in names if "balance" in name or "xward" in name]
    net.res_ext_grid.loc[0, "q_mvar"] += 2
    (unbalanced,) = [each for each in opf.check(net).violations if "balance" in each["constraint"]]
    assert unbalanced["constraint"] == f"bus {net.ext_grid.bus[0]} Q balance"
    assert unbalanced["by"] == pytest.approx(2)


def test_violations_are_in_the_nets_own_terms(tmp_path):
    net = feeder(max_i_ka=0.25)
    add_flexible(net, "load", 5, 10)
    net.bus.loc[1, "min_vm_pu"] = 0.9999
    pp.to_json(flowed(net), str(tmp_path / "net.json"))
    for found in (opf.check(net), opf.check(tmp_path / "net.json")):
        assert (found.cost, found.unit) == (pytest.approx(500), "EUR/h")
        assert [(each["constraint"], each["by"], each["unit"]) for each in found.violations] == [
            ("load 1 min_p_mw", pytest.approx(5), "MW"),
            (
                "line 0 max_loading_percent",
                pytest.approx(net.res_line.loading_percent[0] - 100),
                "%",
            ),
            ("bus 1 min_vm_pu", pytest.approx(0.9999 - net.res_bus.vm_pu[1]), "pu"),
        ]


def test_results_that_do_not_fit_are_refused():
    solved = flowed(feeder())
    longer = feeder()
    add_line(longer, 1, add_bus(longer))
    for case, dispatch, cause in (
        (feeder(), None, "no results; call pandapower's runpp"),
        (longer, solved, "bus 2 of the case is missing from res_bus"),
        (feeder(), flowed(longer), "bus 2 is not in"),
        ("case9", solved, "need a net as their case"),
        (opf.load_network(solved), None, "give the net as the dispatch"),
    ):
        with pytest.raises(InputError, match=cause):
            opf.check(case, dispatch)
    assert opf.solve(feeder(), start=solved).start["feasible"]
