import json
import os
import re
import shutil
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError
from polyopf.options import OpfOptions, PolynomialOptions
from tests.opf.oracles import TINY


def test_the_summary_and_every_output(run):
    outputs = "--json", "r.json", "--save", "s.m", "--report", "r.html", "--certificate", "proof"
    done = run("solve", "case.m", *outputs)
    for word in ("optimal", "1800.54", "lower bound", "gap", "violation", "MVAr"):
        assert word in done.stdout
    assert re.search(r"branch 1 \(1-2\) +flow at the \w+ end +1 MVA +\d", done.stdout)
    assert "2 buses" in done.stderr
    assert "\x1b" not in done.output
    assert json.loads(Path("r.json").read_text())["cost"] == pytest.approx(1800.5401)
    assert opf.load_network("s.m").extra["f"].item() == pytest.approx(1800.5401)
    assert "<svg" in Path("r.html").read_text("utf-8")
    assert opf.verify("case.m", "proof")


@pytest.mark.parametrize(
    ("name", "flags", "cost"),
    [
        ("dc_line", [], 3000),
        ("dc_line", ["--dclines"], 2030),
        ("no_costs", ["--objective", "loss"], 100),
        ("angle_limit", ["--order", "2", "--dense", "--hierarchy", "real"], 1953.2809),
        ("phase_shift", ["--penalty", "auto", "--gap=1e-3", "--time-limit", "60"], 2650.9519),
    ],
)
def test_flags_reach_the_solve(answer, name, flags, cost):
    assert answer("solve", TINY / f"{name}.m", *flags)["cost"] == pytest.approx(cost)


def test_progress_gives_the_best_cost_the_best_bound_and_their_gap(run):
    done = run("solve", "pglib_opf_case5_pjm")
    standings = re.findall(r"cost (\S+), bound (\S+), gap (\S+)%", done.stderr)
    costs, bounds, gaps = np.array(standings, float).T
    assert len(standings) > 2
    assert (np.diff(costs) <= 0).all()
    assert (np.diff(bounds) >= 0).all()
    assert gaps == pytest.approx(100 * (costs - bounds) / costs, rel=0.11, abs=1e-5)
    assert re.search(rf"gap +{standings[-1][2]}%", done.stdout)


def test_the_relaxations_own_figures_need_verbose(run):
    plain = run("solve", "pglib_opf_case5_pjm").output
    verbose = run("solve", "pglib_opf_case5_pjm", "--verbose").output
    for word in ("cuts", "mismatch"):
        assert word in verbose
        assert word not in plain


def test_warnings_go_to_stderr_even_when_quiet(run):
    (line,) = run("solve", TINY / "dc_line.m", "-q").stderr.splitlines()
    assert line.startswith("warning: dcline row 1")


def test_infeasible_keeps_its_exit_code_with_nothing_to_save(run):
    done = run("solve", TINY / "infeasible.m", "--save", "s.m", "--certificate", "proof", code=3)
    assert "s.m was not written" in done.stderr
    assert sorted(os.listdir()) == ["case.m", "proof"]


def test_nothing_found(answer):
    assert answer("solve", "case.m", "--time-limit", "1e-9", code=1)["status"] == "failed"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["solve"], "CASE"),
        (["slove"], "slove"),
        (["solve", "missing.m"], "no such file"),
        (["solve", "."], "folder"),
        (["solve", TINY / "missing_bus.m"], "7"),
        (["solve", "case.m", "--gaps", "1"], "--gaps"),
        (["solve", "case.m", "--gap", "nan"], "--gap must be a positive number"),
        (["solve", "case.m", "--order", "1.5"], "--order must be a positive integer"),
        (["solve", "case.m", "--time-limit", "-1"], "--time-limit must be"),
        (["solve", "case.m", "--penalty", "some"], "or 'auto'"),
        (["solve", "case.m", "--method", "best"], "one of auto, moment"),
        (["solve", "case.m", "--backend", "other"], "unknown backend"),
        (["solve", "case.m", "--json", "nowhere/r.json"], "no folder"),
        (["solve", "case.m", "--report", "."], "folder"),
        (["solve", "case.m", "--save", "s.txt"], ".m or .mat"),
        (["solve", "case.m", "--certificate", "-"], "needs the name of a file"),
        (["solve", "case", "--save", "./case.m"], "overwrite the input"),
        (["solve", "case.m", "--json", "a", "--report", "./a"], "overwrite the output of --json"),
    ],
)
def test_bad_input_is_refused_before_the_solve(refusal, words, cause):
    assert cause in refusal(*words)
    assert os.listdir() == ["case.m"]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_the_input_is_the_input(refusal, link):
    try:
        link("case.m", "other.m")
    except OSError as error:
        pytest.skip(f"no link can be made here: {error}")
    assert "overwrite the input" in refusal("solve", "case.m", "--save", "other.m")


def test_one_failed_output_loses_no_other(run, monkeypatch):
    def fail(result, path):
        raise InputError(f"cannot write {path}: the disk is full")

    monkeypatch.setattr(opf.OpfResult, "save", fail)
    done = run("solve", "case.m", "--save", "s.m", "--certificate", "proof", code=2)
    assert "optimal" in done.stdout
    assert done.stderr.endswith("error: cannot write s.m: the disk is full\n")
    assert opf.verify("case.m", "proof")


def test_names_stay_text(run, refusal):
    name = "[red]\x1b[2J\n:smile:"
    assert "[red]\\x1b[2J\\n:smile:" in refusal("solve", name)
    shutil.copy("case.m", f"{name}.m")
    for command in ("solve", "inspect"):
        output = run(command, name).output
        assert "[red]\\x1b[2J\\n:smile:" in output
        assert "\x1b" not in output


@pytest.mark.parametrize(
    ("command", "options"), [("solve", OpfOptions), ("minimize", PolynomialOptions)]
)
def test_every_option_is_a_flag(run, command, options):
    text = run(command, "--help").stdout
    assert all(f"--{setting.name.replace('_', '-')} " in text for setting in fields(options))


def test_version(run):
    assert run("--version").stdout == f"polyopf {version('polyopf')}\n"
