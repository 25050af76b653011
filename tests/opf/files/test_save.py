from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case4gs, ppoption, runopf
from scipy.io import loadmat

from polyopf.errors import InputError
from polyopf.opf.files import check_save_path, load_network, save_case, solved_network
from polyopf.opf.files.fields import fields_of
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen

AWKWARD = ["it's", "a'; error('ran'); %", "two\nerror('ran')", "Zürich €", "", "%{", "a\\n\t"]
BUS = {"id": Bus.BUS_I, "vm": Bus.VM, "va_deg": Bus.VA, "lam_p": Bus.LAM_P, "lam_q": Bus.LAM_Q}
GEN = {"bus": Gen.GEN_BUS, "pg_mw": Gen.PG, "qg_mvar": Gen.QG}
BRANCH = {"from": Branch.F_BUS, "to": Branch.T_BUS, "pf_mw": Branch.PF, "qf_mvar": Branch.QF}
BRANCH |= {"pt_mw": Branch.PT, "qt_mvar": Branch.QT}


def plain(value):
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return value.shape, [plain(each) for each in value.flat]
    return repr(value)


def rows(table, columns):
    return [{key: row[column] for key, column in columns.items()} for row in table]


def solution(network):
    case = {name: getattr(network, name).copy() for name in ("bus", "gen", "branch", "gencost")}
    result = runopf(case | {"baseMVA": network.base_mva}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert result["success"]
    return (
        rows(result["bus"], BUS),
        rows(result["gen"], GEN),
        rows(result["branch"], BRANCH),
        result["f"],
    )


@pytest.mark.parametrize("suffix", [".m", ".mat"])
@pytest.mark.parametrize("name", ["case33bw", "case_RTS_GMLC", "case_ACTIVSg200", "case4gs"])
def test_round_trip_is_exact(tmp_path, name, suffix):
    network = load_network(name)
    more = {
        "texts": AWKWARD,
        "numbers": [0.1 + 0.2, -0.0, 5e-324, 1e22, 100.0, -np.inf, np.nan],
        "nested": {"inner": {"x": 1}, "none": np.zeros((0, 3)), "list": [{"a": ["b", "c"]}, 2]},
    }
    network = replace(network, name="a\nb", extra={**network.extra, **more}, current_limits=True)
    save_case(network, tmp_path / f"1 odd-name{suffix}")
    again = load_network(tmp_path / f"1 odd-name{suffix}")
    assert plain(fields_of(again)) == plain(fields_of(network))
    if suffix == ".mat":
        theirs = loadmat(tmp_path / "1 odd-name.mat", simplify_cells=True)["mpc"]
        assert np.array_equal(theirs["branch"], network.branch)
        assert theirs["nested"]["inner"]["x"] == 1
    assert again.extra["texts"].ravel().tolist() == AWKWARD


def test_matpower_loads_it_and_its_power_flow_finds_the_same_voltages(octave, tmp_path):
    network = load_network("case30").take_out_branch(6, 8).take_out_generator(23).scale_load(0.6)
    network = replace(network, extra={"texts": AWKWARD})
    bus, gen, branch, cost = solution(network)
    solved = solved_network(network, bus, gen, branch, cost)
    save_case(solved, tmp_path / "as_text.m")
    save_case(solved, tmp_path / "as_binary.mat")
    octave(
        """for name = {'as_text', 'as_binary'}
          mpc = loadcase(name{1});
          saved = mpc.bus; bytes = double([mpc.texts{:}]); f = mpc.f;
          mpc.bus(:, 8) = 1; mpc.bus(:, 9) = 0;
          r = runpf(mpc, mpoption('verbose', 0, 'out.all', 0));
          assert(r.success); bus = r.bus; flows = r.branch(:, 14:17);
          save('-v7', [name{1} '_out.mat'], 'saved', 'bus', 'flows', 'bytes', 'f');
        end"""
    )
    for name in ("as_text", "as_binary"):
        out = loadmat(tmp_path / f"{name}_out.mat")
        np.testing.assert_allclose(out["bus"][:, Bus.VM], [row["vm"] for row in bus], atol=1e-6)
        np.testing.assert_allclose(out["bus"][:, Bus.VA], [row["va_deg"] for row in bus], atol=1e-4)
        np.testing.assert_allclose(
            out["flows"], solved.branch[:, Branch.PF : Branch.MU_SF], atol=1e-3
        )
        assert out["saved"][:, Bus.LAM_P].tolist() == [row["lam_p"] for row in bus]
        assert out["f"] == cost
        assert bytes(out["bytes"].astype(np.uint8)).decode() == "".join(AWKWARD)


def test_absent_values_stale_multipliers_and_dc_lines(tiny):
    network = load_network(tiny / "dc_line.m")
    stale = {
        name: np.pad(getattr(network, name), ((0, 0), (0, more)), constant_values=7)
        for name, more in (("bus", 5), ("gen", 4), ("branch", 8), ("dcline", 6))
    }
    bus = rows([{0: 1, 7: 1.02, 8: 3, 13: 10, 14: None}, {0: 2} | dict.fromkeys(range(7, 15))], BUS)
    gen = rows([[1, 50, 5], [2, None, None]], GEN)
    branch = [dict.fromkeys(BRANCH) | {"from": 1, "to": 2}]
    link = [{"from": 1, "to": 2, "pf_mw": 50, "pt_mw": 49, "qf_mvar": 1, "qt_mvar": 2}]
    solved = solved_network(replace(network, **stale), bus, gen, branch, 500, link)
    assert solved.bus[:, [Bus.VM, Bus.VA]].tolist() == [[1.02, 3], [1, 0]]
    assert solved.bus[:, Bus.LAM_P :].tolist() == [[10, 0, 0, 0, 7], [0, 0, 0, 0, 7]]
    assert solved.gen[:, [Gen.PG, Gen.QG, Gen.VG]].tolist() == [[50, 5, 1.02], [0, 0, 1]]
    assert solved.dcline[0, DcLine.PF : DcLine.PMIN].tolist() == [50, 49, 1, 2, 1.02, 1]
    assert not solved.gen[:, Gen.MU_PMAX :].any()
    assert not solved.branch[:, Branch.PF :].any()
    assert not solved.dcline[:, DcLine.MU_PMIN :].any()
    with pytest.raises(InputError, match="gen rows are not this network's"):
        solved_network(network, bus, gen[::-1], branch, 500)
    with pytest.raises(InputError, match="no operating point"):
        solved_network(network, [], [], [], None)


def test_bus_zero_is_renumbered_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="one higher"):
        save_case(load_network(case4gs()), tmp_path / "four.m")
    assert np.array_equal(load_network(tmp_path / "four.m").branch, load_network("case4gs").branch)


def test_refusals_write_nothing(tmp_path):
    with pytest.raises(InputError, match=r"\.m or \.mat"):
        check_save_path(tmp_path / "out.json")
    with pytest.raises(InputError, match="no folder"):
        check_save_path(tmp_path / "absent" / "out.m")
    for extra in ({"x = 1; y": 1}, {"thing": object()}, {"bus": 1}):
        with pytest.raises(InputError, match="cannot be saved"):
            save_case(replace(load_network("case9"), extra=extra), tmp_path / "out.m")
    assert not list(tmp_path.iterdir())
