import csv
import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure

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
