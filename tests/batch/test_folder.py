import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from polyopf import opf
from polyopf.batch import run_batch, running
from polyopf.batch.worker import VERSION, solve_job
from polyopf.errors import InputError, MissingExtraError
from polyopf.opf import Network, load_network

DATA = Path(__file__).parents[1] / "data"
BASE = DATA / "tiny" / "base.m"  # 100 MW at 10 $/MWh


@pytest.fixture(autouse=True)
def solved(monkeypatch):
    """The names of the jobs that were solved, which happens here and not on a cluster."""
    names = []

    def in_this_process(jobs, settings, *_):
        for job in jobs:
            names.append(job.name)
            yield job, solve_job(job, settings, VERSION)

    monkeypatch.setattr(running, "_solved", in_this_process)
    return names


def test_folders_of_the_first_release_resume(tmp_path, solved, monkeypatch):
    """The stored files are never to be written again: users have folders like them."""
    shutil.copytree(DATA / "batch-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    jobs = [
        *run_batch("line.m", "results", gap=1e-3).jobs,
        *run_batch("line.m", "results", scenarios="loads.csv").jobs,
        *run_batch("line.m", "results", outages=True).jobs,
    ]
    assert solved == []
    assert [job.cost for job in jobs] == pytest.approx([1000, 500, 1200, 3000], rel=1e-6)


def test_only_changed_scenarios_are_solved_again(tmp_path, solved):
    loads = tmp_path / "loads.csv"
    loads.write_text("scenario,scale\nlow,0.5\nhigh,1.5\n")
    run_batch(BASE, tmp_path, scenarios=loads)
    loads.write_text("scenario;scale\nnew;1\nhigh;1,25\nlow;0,50\n")
    jobs = run_batch(BASE, tmp_path, scenarios=loads).jobs
    assert solved == ["low", "high", "new", "high"]
    assert [job.cost for job in jobs] == pytest.approx([1000, 1250, 500], rel=1e-6)
    assert [job.resumed for job in jobs] == [False, False, True]


def test_a_changed_case_or_option_is_noticed_and_a_comment_is_not(tmp_path):
    case, out = tmp_path / "case.m", tmp_path / "out"
    case.write_text(BASE.read_text())
    run_batch(case, out, time_limit=60)
    case.write_text(BASE.read_text() + "% checked\n")
    assert run_batch(case, out, time_limit=60.0, gap=1e-4).jobs[0].resumed
    case.write_text(BASE.read_text().replace("2\t2\t100", "2\t2\t80"))
    assert run_batch(case, out, time_limit=60).jobs[0].cost == pytest.approx(800, rel=1e-6)
    loss = run_batch(case, out, time_limit=60, objective="loss")
    assert loss.jobs[0].cost == pytest.approx(80, rel=1e-6)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: b"\0" * len(data),
        lambda data: b"[]",
        lambda data: b'{"status": "optimal", "job": 3}',
        lambda data: data.replace(b'"cost": ', b'"cost": 7'),
    ],
)
def test_a_damaged_result_is_solved_again(tmp_path, solved, damage):
    path = run_batch(BASE, tmp_path).jobs[0].path
    path.write_bytes(damage(path.read_bytes()))
    (tmp_path / "batch.json").write_text('{"sche')
    assert run_batch(BASE, tmp_path).jobs[0].cost == pytest.approx(1000, rel=1e-6)
    assert len(solved) == 2


def test_awkward_names_get_files_of_their_own(tmp_path):
    names = ["a", "a", "A", "a (2)", "../a", "a/", "", "CON", "é", "è", "x" * 400, "\udce9", "=1"]
    base = load_network(BASE)
    cases = [
        Network(name, 100, base.scale_load(1 + k / 100).bus, base.gen, base.branch, base.gencost)
        for k, name in enumerate(names)
    ]
    jobs = run_batch(cases, tmp_path).jobs
    assert {job.path.parent for job in jobs} == {tmp_path / "jobs"}
    assert len({job.path.name.lower() for job in jobs}) == len({job.name for job in jobs}) == 13
    costs = [json.loads(job.path.read_text())["cost"] for job in jobs]
    assert costs == pytest.approx(range(1000, 1130, 10), rel=1e-6)


def test_a_case_that_goes_missing_keeps_its_result(tmp_path):
    case = Path(shutil.copy(BASE, tmp_path))
    run_batch(case, tmp_path / "out")
    case.unlink()
    assert run_batch(case, tmp_path / "out").jobs[0].status == "bad_input"
    shutil.copy(BASE, tmp_path)
    assert run_batch(case, tmp_path / "out").jobs[0].resumed


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("summary.csv", "mine", "holds summary.csv and no batch"),
        ("batch.json", '{"mine": 1}', "the format is unknown"),
        ("batch.json", '{"schema": "polyopf.batch/2"}', "the format is polyopf.batch/2"),
    ],
)
def test_other_files_are_not_overwritten(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        run_batch(BASE, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


@pytest.mark.parametrize(
    ("cases", "keywords", "cause"),
    [
        ([], {}, "at least one case"),
        ([BASE, BASE], {"outages": True}, "of one case"),
        (BASE, {"outages": True, "scenarios": "x.csv"}, "not both"),
        (BASE, {"scenarios": "absent.csv"}, "absent.csv: cannot be read"),
        (BASE, {"workers": 0}, "positive integer"),
        (BASE, {"backend": "none"}, "unknown backend"),
        (BASE, {"gaps": 1}, "unknown option"),
    ],
)
def test_a_wrong_request_leaves_nothing_behind(tmp_path, cases, keywords, cause):
    with pytest.raises(InputError, match=cause):
        run_batch(cases, tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[batch\]"'):
        run_batch(BASE, tmp_path)


def test_a_job_leaves_the_environment_of_its_worker_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    environment = dict(os.environ)
    assert run_batch(BASE, tmp_path).jobs[0].status == "optimal"
    assert dict(os.environ) == environment


def test_the_warnings_of_reading_a_case_are_the_batchs(tmp_path):
    case = tmp_path / "pasted.m"
    case.write_text(BASE.read_text() + "mpc.areas = [1 2,5];\n")
    (warning,) = run_batch(case, tmp_path / "out").warnings
    assert warning.startswith(f"{case}: line ")
    assert "decimal comma" in warning


def test_certificates_come_with_their_cases_and_are_part_of_a_result(tmp_path, solved):
    sheet = tmp_path / "scenarios.csv"
    sheet.write_text("scenario,scale,c1_gen_1,pmax_gen_1\ndear,0.5,12,\nshort,3,,0\n")

    def run(**keywords):
        solved.clear()
        return run_batch(BASE, tmp_path / "out", scenarios=sheet, **keywords).jobs

    assert [job.certificate for job in run()] == [None, None]
    dear, short = run(certificates=True)
    assert (dear.cost, short.status) == (pytest.approx(600), "infeasible")
    for job in (dear, short):
        found = opf.verify(job.certificate.with_suffix(".m"), job.certificate)
        assert (bool(found), found.status) == (True, job.status)
    assert not opf.verify(BASE, dear.certificate)

    short.certificate.write_bytes(b"damaged")
    assert [job.certificate for job in run(certificates=True)] == [
        dear.certificate,
        short.certificate,
    ]
    assert solved == ["short"]
    run(gap=0.01)
    assert [path.suffix for path in dear.path.parent.iterdir()] == [".json"] * 2
