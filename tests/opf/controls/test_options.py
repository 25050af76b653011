"""`controls`, `commit` and `reconfigure` on MATPOWER and PSS/E cases, and from the terminal."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from pypower.api import ppoption, runpf

from polyopf import opf
from polyopf.batch.jobs import Outage
from polyopf.cli import main
from polyopf.errors import InputError
from polyopf.opf.grid.controls import Range
from polyopf.opf.network.columns import Bus, BusType
from tests.opf.controls.test_model import two_lines
from tests.opf.files.psse.test_raw import raw

SHUNT = "3, {}, {}, 1, 1.05, 0.95, 0, 100, '', {}, 1, -3, 2, 2, 1, 5"


def psse(folder, ratio=1.03, angle=2, control="1, 0, 1.1, 0.9, 1.1, 0.9, 5, 0", shunt=(1, 0, 2)):
    """Two transformers in parallel. The second windings are off nominal; ratios are in kV."""
    first = f"{230 * ratio}, 0, {angle}, 150, 0, 0, {control}".replace("1.1, 0.9", "253, 207", 1)
    transformers = (
        f"4, 2, 0, '1', 2, 1, 1, 0.001, -0.002\n0.02, 0.12, 100\n{first}\n112, 0\n"
        "4, 2, 0, '2', 1, 1, 1\n0.01, 0.2, 100\n1\n1\n2, 3, 0, '1', 1, 1, 1\n0.05, 0.1, 100\n1\n1"
    )
    path = folder / f"{ratio} {angle} {shunt}.raw"
    path.write_text(raw(transformer=transformers, switched_shunt=SHUNT.format(*shunt)))
    return path


def test_a_psse_file_at_the_chosen_positions_has_the_same_dispatch(tmp_path):
    result = opf.solve(psse(tmp_path), objective="loss", controls="taps,shunts")
    assert (result.status, result.assumptions) == ("optimal", [])
    (tap,), (shunt,) = (each["source"] for each in result.controls)
    assert (tap["column"], tap["given"]) == ("WINDV1", pytest.approx(236.9))
    assert tap["value"] in (207, 218.5, 230, 241.5, 253)
    assert shunt["value"] in (-3, 0, 2, 4, 9)
    edited = psse(tmp_path, tap["value"] / 230, shunt=(1, 0, shunt["value"]))
    assert opf.check(edited, {"bus": result.bus, "gen": result.gen}, objective="loss")
    assert result.branch[1]["tap"] == pytest.approx(tap["value"] / 230 / (112 / 115))
    assert result.bus[2]["bs_mvar"] == shunt["value"]
    result.save_certificate(tmp_path / "proof")
    assert opf.verify(psse(tmp_path), tmp_path / "proof")


@pytest.mark.parametrize(
    ("mode", "allowed"),
    [
        ((1, 0), Range(-3, 9, None, (-3, 0, 2, 4, 9))),
        ((1, 1), Range(-3, 9, None, (-3, -1, 0, 1, 2, 4, 5, 6, 7, 9))),
        ((2, 0), Range(-3, 9)),
    ],
)
def test_a_switched_shunt_has_the_positions_of_its_mode(tmp_path, mode, allowed):
    model = opf.Model(psse(tmp_path, shunt=(*mode, 2)), controls="shunts")
    assert model._controls.bs == {2: allowed}


def test_a_psse_shifter_is_continuous_and_a_corrected_impedance_is_held(tmp_path):
    shifter = opf.Model(psse(tmp_path, control="3, 0, 20, -10, 0, 0, 33, 0"), controls="shifts")
    assert shifter._controls.shift == {1: Range(-10, 20)}
    corrected = opf.Model(psse(tmp_path, control="1, 0, 1.1, 0.9, 0, 0, 5, 1"), controls="taps")
    assert "transformer 4-2: held as given, since its impedance" in corrected.network.warnings[-2]


def ring():
    """A feeder whose tie is open, and a unit at its reference bus that is dear to keep running."""
    network = opf.Network("ring").add_bus(1, reference=True).add_bus(2, pd_mw=30)
    network = network.add_bus(3, pd_mw=40, qd_mvar=10)
    limits = {"pmin_mw": 10, "pmax_mw": 100, "qmin_mvar": -50, "qmax_mvar": 50}
    network = network.add_generator(1, **limits, cost=(20, 100))
    network = network.add_generator(2, **limits, cost=(10, 0))
    for start, end, r_pu in ((1, 2, 0.02), (1, 3, 0.05), (2, 3, 0.01)):
        network = network.add_branch(start, end, r_pu=r_pu, x_pu=0.05)
    return network.take_out_branch(2, 3)


def test_a_power_flow_of_the_saved_case_has_a_reference_that_runs(tmp_path):
    (result,) = opf.solve_many([ring()], commit=True, reconfigure=True)
    assert [row["in_service"] for row in result.gen] == [False, True]
    assert sum(row["in_service"] for row in result.branch) == 2
    assert result.branch[2]["in_service"]
    result.save(tmp_path / "saved.m")
    saved = opf.load_network(tmp_path / "saved.m")
    assert saved.bus[:, Bus.BUS_TYPE].tolist() == [BusType.PQ, BusType.REF, BusType.PQ]
    case = {name: getattr(saved, name).copy() for name in ("bus", "gen", "branch")}
    case["bus"][[0, 2], Bus.VM : Bus.VA + 1] = 1, 0
    flow, converged = runpf({"version": "2", "baseMVA": 100} | case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    np.testing.assert_allclose(flow["bus"][:, 7:9], saved.bus[:, 7:9], atol=1e-5)
    assert opf.check(ring(), result).cost == pytest.approx(result.cost)
    again = opf.solve(ring(), commit=True, reconfigure=True, start=tmp_path / "saved.m")
    assert (again.start["feasible"], again.start["cost"]) == (True, pytest.approx(result.cost))


def test_reconfiguring_does_not_close_the_branch_of_an_outage():
    result = opf.solve(Outage(1)(ring()), reconfigure=True)
    assert [row["in_service"] for row in result.branch] == [False, True, True]
    model = opf.Model(Outage(1)(ring()))
    model.allow_switching([1, 2, 3])
    assert list(model.branch) == [2, 3]


def test_the_polynomials_of_a_feeder_have_a_binary_and_a_tight_cone_for_each_branch():
    _, constraints = opf.Model(ring(), reconfigure=True).polynomials()
    symbols = {symbol for row in constraints for symbol in row.free_symbols}
    assert sum(bool(symbol.is_integer) for symbol in symbols) == 3
    equations = [row.lhs for row in constraints if row.rel_op == "=="]
    assert sum(each.as_poly().total_degree() == 2 for each in equations) == 3


def test_the_terminal_says_what_moved_and_verifies_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    opf.save_case(two_lines(), "two.m")

    def run(command):
        return CliRunner().invoke(main, command.split(), catch_exceptions=False)

    done = run("solve two.m --reconfigure --controls taps --certificate p --json r.json --report r")
    assert "1 of 2 moved, which saves 1" in done.stdout
    assert "branch row 2  status  closed  open" in done.stdout
    assert "the case has no tap changer that can move" in done.stderr
    assert "1 of 2 moved" in (tmp_path / "r").read_text("utf-8")
    assert run("verify two.m p").exit_code == 0
    assert run("verify two.m p --reconfigure --controls taps").exit_code == 0
    assert "is checked with commit" in run("verify two.m p --commit").stderr
    assert run("check two.m r.json").exit_code == 0
    document = json.loads((tmp_path / "r.json").read_text())
    document["controls"][1]["value"] = 1
    assert not opf.check("two.m", document)
    document["controls"][1]["value"] = 0.5
    with pytest.raises(InputError, match=r"control 2: 0\.5 is no position"):
        opf.check("two.m", document)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: opf.solve("case9", controls="tap"), "some of taps, shifts, shunts, not 'tap'"),
        (lambda: opf.solve("case9", controls=True), "some of taps"),
        (lambda: opf.Model("case9").solve(commit=True), "keywords of Model"),
        (lambda: opf.solve_many(["case9"], commit=True, merge=0), "merge changes"),
    ],
)
def test_a_mistake_is_refused(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
