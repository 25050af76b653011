"""A diagnosis names what a hand calculation does, and is enough when a user applies it."""

import json
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from polyopf import opf
from polyopf.cli import main
from polyopf.deadline import Deadline
from polyopf.opf import Network
from polyopf.opf.diagnosis import step
from polyopf.opf.diagnosis.method import diagnose
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from polyopf.report import render_report
from polyopf.search import strategies
from polyopf.search.primal.local_solve import fall_back
from polyopf.search.scheduler import Strategy
from tests.opf.files.pandapower.nets import add_flexible, feeder

DATA = Path(__file__).parents[1] / "data"
COLUMNS = {"bus": Bus, "gen": Gen, "branch": Branch, "dcline": DcLine}


def pair(pd_mw=100, qd_mvar=0, x_pu=0.001, vmin_pu=0.9, vmax_pu=1.1, **unit):
    """A generator at bus 10, and a load at bus 20 behind a lossless line."""
    return (
        Network("pair")
        .add_bus(10, reference=True, vmax_pu=vmax_pu)
        .add_bus(20, pd_mw=pd_mw, qd_mvar=qd_mvar, vmin_pu=vmin_pu)
        .add_generator(10, cost=[10, 0], **{"pmax_mw": 200} | unit)
        .add_branch(10, 20, x_pu=x_pu)
    )


def with_curve():
    """Q is at most 50 - 0.2 P, which is 30 MVAr at 100 MW."""
    gen = pair().gen.copy()
    gen[0, Gen.PC1 : Gen.QC2MAX + 1] = 0, 200, -50, 50, -10, 10
    return replace(pair(qd_mvar=45), gen=gen)


def with_dc_line():
    line = [10, 20, 1, 0, 0, 0, 0, 1, 1, 0, 70, -9, 9, -9, 9, 0, 0]
    return replace(pair().take_out_branch(10, 20), dcline=[line], uses_dclines=True)


def applied(network, diagnosis):
    """The edits that a user would make from the names and amounts alone."""
    for entry in diagnosis:
        name, row, columns = re.fullmatch(r"(\w+) row (\d+) (.*)", entry["constraint"]).groups()
        table = getattr(network, name).copy()
        for column in columns.replace("rating", "RATE_A").split(" and "):
            cell = int(row) - 1, COLUMNS[name][column]
            lowers = "MIN" in column or (column in ("PD", "QD") and table[cell] > 0)
            table[cell] += -entry["relax_by"] if lowers else entry["relax_by"]
        network = replace(network, **{name: table})
    return network


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        (DATA / "short_of_generation.m", {"gen row 1 PMAX": (50, "MW")}),
        (DATA / "lines_too_weak.m", {"branch row 2 rating": (40, "MVA")}),
        (pair(pmin_mw=130), {"gen row 1 PMIN": (30, "MW")}),
        (pair(qd_mvar=60, qmax_mvar=20), {"gen row 1 QMAX": (40.1, "MVAr")}),
        (with_curve(), {"gen row 1 QC1MAX and QC2MAX": (15.1, "MVAr")}),
        (with_dc_line(), {"dcline row 1 PMAX": (30, "MW")}),
        # With Q alone, V2 (V1 - V2) = Q x; the source's voltage gains more than the load's.
        (pair(0, 100, 0.16, vmin_pu=0.85, vmax_pu=1), {"bus row 1 VMAX": (0.0382, "pu")}),
        # With P alone, sin(2 angle) = 2 P x / V1^2.
        (
            pair(x_pu=0.121).set_branch_limits(10, 20, angmin_deg=-3, angmax_deg=3),
            {"branch row 1 ANGMAX": (np.degrees(np.arcsin(0.2)) / 2 - 3, "deg")},
        ),
        (
            pair().add_bus(30, pd_mw=7, qd_mvar=-2),
            {"bus row 3 PD": (7, "MW"), "bus row 3 QD": (2, "MVAr")},
        ),
        (
            pair(300)
            .add_generator(10, pmax_mw=50, cost=[9, 0])
            .add_generator(10, pmax_mw=0, cost=[0]),
            {"gen row 1 PMAX": (50, "MW")},
        ),
    ],
    ids=lambda each: "+".join(each) if isinstance(each, dict) else "",
)
def test_the_limit_that_must_give_is_named_and_is_enough(network, expected):
    result = opf.solve(network)
    assert result.status == "infeasible"
    assert {row["constraint"]: (row["relax_by"], row["unit"]) for row in result.diagnosis} == {
        name: (pytest.approx(amount, rel=0.01), unit) for name, (amount, unit) in expected.items()
    }
    assert opf.solve(applied(result.network, result.diagnosis)).status == "optimal"


def test_case118_with_too_much_load():
    network = opf.load_network("case118")
    bus = network.bus.copy()
    bus[:, Bus.PD] *= 2.6
    result = opf.solve(replace(network, bus=bus))
    assert result.status == "infeasible"
    assert 1 <= len(result.diagnosis) <= 5
    shortfall = bus[:, Bus.PD].sum() - network.gen[:, Gen.PMAX].sum()
    added = sum(row["relax_by"] for row in result.diagnosis if "PMAX" in row["constraint"])
    assert shortfall < added < shortfall + 0.05 * bus[:, Bus.PD].sum()
    relaxed = applied(result.network, result.diagnosis)
    np.testing.assert_allclose(relaxed.gen, result.relaxed_network().gen)
    assert opf.solve(relaxed, gap=0.1).cost is not None


def test_a_load_that_is_cut_off_is_called_so():
    assert "no generator reaches bus 20" in opf.solve(pair().take_out_branch(10, 20)).message


def test_beyond_voltage_collapse_load_is_shed():
    """The line carries at most V^2 / 2x: 136 MW, with the source at 1.5 times its limit."""
    result = opf.solve(pair(190, x_pu=1, vmin_pu=0.5))
    amounts = {row["constraint"]: row["relax_by"] for row in result.diagnosis}
    assert amounts["bus row 2 PD"] > 190 - 136.2
    assert opf.solve(applied(result.network, result.diagnosis)).cost is not None


def test_buses_joined_without_impedance():
    network = pair(250).add_bus(30, pd_mw=20).add_branch(20, 30, x_pu=0, rate_mva=15)
    result = opf.solve(network, merge=0)
    amounts = {row["constraint"]: row["relax_by"] for row in result.diagnosis}
    assert amounts == pytest.approx({"gen row 1 PMAX": 70, "branch row 2 rating": 5}, abs=0.05)
    assert "unproven" in result.message


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_pandapower_net_is_told_in_its_own_terms():
    """At 110 kV, 0.2 kA is 38.1 MVA."""
    net = feeder(50, x_pu=0.001, max_i_ka=0.2, max_loading_percent=80, index=7)
    add_flexible(net, "load", 10, 20)
    diagnosis = opf.solve(net).diagnosis
    assert {row["constraint"] for row in diagnosis} <= {
        "line 7 max_loading_percent",
        "load 1 min_p_mw",
    }
    for row in diagnosis:
        kind, index, column = row["constraint"].split()
        assert net[kind].loc[int(index), column] == row["limit"]
        net[kind].loc[int(index), column] = row["relaxed"]
    served = 50 + net.load.min_p_mw[1]
    assert net.line.max_loading_percent[7] == pytest.approx(100 * served / 38.105, rel=1e-3)
    assert opf.solve(net).status == "optimal"


def test_it_is_shown_in_the_terminal_the_json_and_the_report(tmp_path):
    out, page = tmp_path / "out.json", tmp_path / "out.html"
    words = ["solve", str(DATA / "lines_too_weak.m"), "--json", str(out), "--report", str(page)]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert done.exit_code == 3
    assert re.search(r"branch row 2 rating +buses 2-3 +60 +100\.\d+ +40\.\d+ +MVA", done.stdout)
    (entry,) = json.loads(out.read_text())["diagnosis"]
    assert entry["limit"] + entry["relax_by"] == pytest.approx(entry["relaxed"])
    html = page.read_text("utf-8")
    assert f"<td>branch row 2 rating<td>buses 2-3<td>60<td>{entry['relaxed']}" in html
    assert "unproven" not in done.stdout + html


def test_without_a_proof_the_same_help_is_called_unproven(monkeypatch):
    monkeypatch.setattr(strategies, "CHEAPEST_FIRST", strategies.LOCAL_ONLY)
    result = opf.solve(DATA / "short_of_generation.m")
    assert (result.status, result.diagnosis[0]["constraint"]) == ("failed", "gen row 1 PMAX")
    assert "infeasibility is unproven" in result.message
    assert "Infeasibility is unproven" in render_report(result)


def test_a_feasible_case_whose_local_solves_failed_gets_a_dispatch(monkeypatch):
    monkeypatch.setattr(strategies, "CHEAPEST_FIRST", Strategy(first=(fall_back,)))
    result = opf.solve("case9")
    assert (result.cost, result.diagnosis) == (pytest.approx(5296.686), [])


def test_the_time_limit_ends_a_diagnosis(monkeypatch):
    assert diagnose(Grid.of(pair(300)), Deadline(0)) is None
    monkeypatch.setattr(step, "diagnose", lambda *_: time.sleep(600))
    monkeypatch.setattr(step, "local_seconds", lambda _: 10)
    result = opf.solve(pair(300), time_limit=1)
    assert (result.status, result.diagnosis) == ("infeasible", [])
