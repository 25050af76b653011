import csv
import json
import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from pypower.api import case9

from polyopf import opf
from polyopf.batch import run_batch, running
from polyopf.batch.worker import VERSION, solve_job
from polyopf.report.plots import plot_bound

NAME = "=<b>cap</b>"


@pytest.fixture(autouse=True)
def study(folder):
    """The most that bus 1 can draw while a row holds it to 7 MW."""
    text = f'maximize = "2*x"\nvariables.x = [0, 50]\nrequire."{NAME}" = "x <= 7"\n'
    Path("s.toml").write_text(text + 'inject = [[1, "-x"]]')


def test_the_terminal_and_the_report_speak_of_the_users_objective(run):
    flags = "--study", "s.toml"
    shown = run("solve", "case.m", *flags, "--report", "r.html", "--certificate", "p").stdout
    assert re.search(r"objective +14\b.*\nupper bound +14\b", shown)
    assert re.search(rf"{NAME} +7 +<= +7 +2\n", shown)
    assert re.search(r"injections +-7\.00", shown)
    page = Path("r.html").read_text("utf-8")
    assert NAME not in page
    assert "=&lt;b&gt;cap" in page
    assert re.search(r"Upper bound</dt><dd><b>14\.0", page)
    assert "$/" not in shown + page
    run("verify", "case.m", "p", *flags)
    assert "--study" in run("verify", "case.m", "p", code=2).stderr


def test_plots_and_tables_have_the_users_sign_and_names():
    result = opf.Model("case.m", study="s.toml").solve()
    bounds, value = plot_bound(result, Figure().add_subplot()).lines
    assert [bounds.get_ydata()[-1], value.get_ydata()[0]] == pytest.approx([14, 14], rel=1e-4)
    tables = result.tables()
    assert tables["constraints"].price[NAME] == pytest.approx(2, rel=1e-4)
    assert tables["variables"].value["x"] == pytest.approx(7, rel=1e-6)


def test_a_study_is_not_overwritten(refusal):
    assert "overwrite" in refusal("solve", "case.m", "--study", "s.toml", "--json", "s.toml")


def test_a_batch_notices_a_changed_study_and_lists_its_figures(monkeypatch):
    def in_this_process(jobs, settings, *_):
        yield from ((job, solve_job(job, settings, VERSION)) for job in jobs)

    def job_after(change):
        Path("s.toml").write_text(change(Path("s.toml").read_text()))
        return run_batch("case.m", "out", study="s.toml").jobs[0]

    monkeypatch.setattr(running, "_solved", in_this_process)
    run_batch("case.m", "out")
    assert not job_after(str).resumed
    assert job_after(lambda text: "# a comment\n" + text).resumed
    assert job_after(lambda text: text.replace("<= 7", "<= 8")).cost == pytest.approx(16)
    (row,) = csv.DictReader(Path("out/summary.csv").read_text().splitlines())
    figures = [float(row[key]) for key in ("upper_bound", "value of x", f"price of {NAME}")]
    assert figures == pytest.approx([16, 8, 2], rel=1e-4)


DAY = """
ramps = { all = 40, 1 = 60 }
shunts = [[9, 0, 20]]
[require]
north = "branch[1].pf <= 95"
reserve = "storage[1].energy[1] >= 20"
[[storage]]
bus = 5
energy_mwh = 60
power_mw = 30
efficiency = 0.95
initial_mwh = 10
"""


def test_periods_and_outages_are_solved_shown_and_verified(run, answer):
    opf.save_case(opf.load_network(case9()), "nine.m")
    Path("day.csv").write_text("scenario,scale\nnight,0.6\nevening,1\n")
    Path("day.toml").write_text(DAY)
    flags = ["--periods", "day.csv", "--hours", "2", "--study", "day.toml"]
    flags += ["--secure", "5-6,8", "--emergency", "0.72"]
    outputs = "--report", "r.html", "--certificate", "p", "--json", "r.json"
    shown = run("solve", "nine.m", *flags, *outputs).stdout
    result = json.loads(Path("r.json").read_text())
    assert result["cost"] == pytest.approx(2 * sum(x["cost"] for x in result["states"][:2]))
    assert len(result["states"]) == 8
    assert result["storage"][0]["energy_mwh"][1] == pytest.approx(20, abs=1e-3)
    names = [each["name"] for each in result["constraints"]]
    assert names == ["north in period 0", "north in period 1", "reserve"]
    page = Path("r.html").read_text("utf-8")
    for text in (shown, page):
        assert "survives 3 outages, for " in text
        assert result["states"][result["security"]["binding"][0]]["name"] in text
    assert all(f'<figure id="{name}">' in page for name in ("day", "day-prices", "charge"))
    assert answer("verify", "nine.m", "p", *flags)["status"] == "optimal"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hours 2", "--hours goes with --periods"),
        ("--secure 3-1", "--secure: give all, or rows"),
        ("--secure 2-999999999", "--secure: there is no branch row"),
        ("--periods none.csv", "none.csv"),
    ],
)
def test_wrong_flags_are_refused(refusal, flags, cause):
    assert cause in refusal("solve", "case.m", *flags.split())
