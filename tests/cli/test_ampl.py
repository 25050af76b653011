"""Problems in files, and `polyopf STUB -AMPL`."""

import shutil
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data" / "problems"
PLANT = (DATA / "plant.nl").read_text()


@pytest.mark.parametrize("name", ["plant.lp", "plant.nl", "plant.qplib"])
def test_a_files_certificate_verifies_against_that_file_only(run, answer, name):
    shutil.copy(DATA / name, name)
    assert answer("minimize", name, "--certificate", "proof")["value"] == pytest.approx(9.5)
    assert answer("verify", name, "proof")["status"] == "optimal"
    Path(name).write_text(Path(name).read_text().replace(" 3.2", " 3.20000000000000000001"))
    assert "another problem" in run("verify", name, "proof", code=1).stdout


def test_a_file_for_another_command_or_of_another_format(refusal):
    assert "polyopf minimize reads it" in refusal("solve", DATA / "plant.lp")
    assert "must end in .json, .lp, .nl, .qplib" in refusal("minimize", "plant.mps")


def solution(run, text, *words, code=0):
    """The message of the `.sol` file, and the lines after `Options`."""
    Path("stub.nl").write_text(text)
    run("stub", "-AMPL", *words, code=code)
    message, _, rest = Path("stub.sol").read_text().partition("\n\nOptions\n")
    return message, rest.splitlines()


def test_the_solution_has_the_status_the_point_and_the_bound(run):
    message, lines = solution(run, PLANT, "gap=1e-6", "timelimit", "50", "certificate=proof")
    assert "optimal" in message
    assert "upper bound 9.5" in message
    assert lines[:8] == ["3", "1", "1", "0", "3", "0", "4", "4"]
    assert list(map(float, lines[8:12])) == pytest.approx([1.5, 2, 1, 3])
    assert lines[12:15] == ["objno 0 0", "suffix 6 1 10 0 0", "bestbound"]
    assert float(lines[15].split()[1]) == pytest.approx(9.5, abs=1e-5)
    run("verify", "stub.nl", "proof")


def test_infeasibility_is_an_answer_and_no_error(run):
    _, lines = solution(run, PLANT.replace("1 3.2", "1 -9"))
    assert lines[7:] == ["0", "objno 0 200"]


def test_a_refusal_replaces_an_earlier_solution(run, monkeypatch):
    solution(run, PLANT)
    message, lines = solution(run, PLANT.replace("o16", "o43"), code=2)
    assert "in the objective: log is not polynomial" in message
    assert lines[-1] == "objno 0 510"
    monkeypatch.setenv("polyopf_options", "seed 1 gap = 'wide'")
    assert "gap must be a positive number" in solution(run, PLANT, code=2)[0]


def test_pyomo_can_ask_for_the_version(run):
    assert run("-v").stdout == run("--version").stdout
