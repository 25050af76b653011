"""A solved case, read back by polyopf and by MATPOWER."""

import numpy as np
import pytest

from polyopf import opf
from polyopf.opf.network.columns import Branch, Bus, Gen


def column(rows, key):
    return [row[key] for row in rows]


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_a_saved_result_reads_back_and_solves_alike(suffix, tmp_path):
    result = opf.solve("case14")
    result.save(tmp_path / f"solved{suffix}")
    saved = opf.load_network(tmp_path / f"solved{suffix}")
    assert saved.bus[:, Bus.VA].tolist() == column(result.bus, "va_deg")
    assert saved.bus[:, Bus.LAM_P].tolist() == column(result.bus, "lam_p")
    assert saved.gen[:, Gen.QG].tolist() == column(result.gen, "qg_mvar")
    assert saved.branch[:, Branch.PT].tolist() == column(result.branch, "pt_mw")
    assert "bus_name" in saved.extra
    assert opf.solve(saved).cost == pytest.approx(result.cost, rel=1e-7)


def test_matpower_finds_the_same_voltages_and_prices(octave, tmp_path):
    results = {name: opf.solve(name, order=1) for name in ("case9", "case30", "case118")}
    script = "o = mpoption('verbose', 0, 'out.all', 0, 'pf.tol', 1e-10, 'exp.use_legacy_core', 1"
    script += "".join(f", 'mips.{name}tol', 1e-9" for name in ("feas", "comp", "grad")) + ");\n"
    for name, result in results.items():
        result.save(tmp_path / f"solved_{name}.m")
        script += (
            f"m = loadcase('solved_{name}'); m.bus(m.bus(:, 2) == 1, 8) = 1;\n"
            f"pf = runpf(m, o); best = runopf('{name}', o); assert(pf.success && best.success);\n"
            f"dlmwrite('{name}.txt', [pf.bus(:, 8:9) best.bus(:, 14:15)], 'precision', 16);\n"
        )
    octave(script)
    for name, result in results.items():
        theirs = np.loadtxt(tmp_path / f"{name}.txt", delimiter=",")
        ours = result.tables()["bus"]
        np.testing.assert_allclose(ours[["vm", "va_deg"]], theirs[:, :2], atol=1e-6)
        np.testing.assert_allclose(ours[["lam_p", "lam_q"]], theirs[:, 2:], atol=1e-3)
