"""Batches on real schedulers and worker processes, all on loopback."""

import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client
from pypower.api import case9, ppoption, runopf

from polyopf.batch import cluster, run_batch
from polyopf.batch.dispatch import results
from polyopf.batch.jobs import case_jobs
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.options import OpfOptions

TINY = Path(__file__).parents[1] / "data" / "tiny"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PATIENCE = 120


def summary(folder):
    with open(Path(folder, "summary.csv"), encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def scenarios(folder, count):
    """For `base.m`, where the k-th costs 100 + k."""
    path = folder / "loads.csv"
    path.write_text("bus,pd_mw\n" + "".join(f"2,{10 + k / 10}\n" for k in range(count)))
    return path


def wait_until(condition):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.05)


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """A scheduler and two workers, each in an empty folder of its own."""
    started = []

    def start(command, *arguments):
        folder = tmp_path_factory.mktemp(command)
        line = [sys.executable, "-m", f"distributed.cli.dask_{command}", *LOOPBACK, *arguments]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
        started.append(
            subprocess.Popen(line, cwd=folder, env=environment, stderr=subprocess.DEVNULL)
        )

    contact = tmp_path_factory.mktemp("contact") / "scheduler.json"
    try:
        start("scheduler", "--port", "0", "--scheduler-file", contact)
        for _ in range(2):
            start("worker", "--scheduler-file", contact, "--nthreads", "1", "--no-nanny")
        with Client(scheduler_file=str(contact), set_as_default=False) as client:
            client.wait_for_workers(2, PATIENCE)
            address = client.scheduler.address
        yield SimpleNamespace(address=address, scheduler=started[0], workers=started[1:])
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_workers_need_no_files_and_a_bad_case_loses_no_other(remote, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["base.m", "missing_bus.m", "infeasible.m", "no_costs.m"]
    for name in names:
        shutil.copy(TINY / name, name)
    ticks = []
    run_batch(names, "out", scheduler=remote.address, progress=lambda *tick: ticks.append(tick))
    rows = summary("out")
    assert [row["status"] for row in rows] == ["optimal", "bad_input", "infeasible", "bad_input"]
    assert json.loads(Path("out", rows[0]["file"]).read_text())["cost"] == pytest.approx(1000)
    assert ticks == [(1, 4), (2, 4), (3, 4), (4, 4)]


def test_outages_agree_with_pypower(remote, tmp_path):
    jobs = run_batch(case9(), tmp_path, outages=True, scheduler=remote.address).jobs
    # Branches 1, 4 and 7 each cut off a generator that has a minimum output.
    assert [k + 1 for k, job in enumerate(jobs) if job.status == "infeasible"] == [1, 4, 7]
    case = case9()
    case["branch"][7, 10] = 0
    assert jobs[7].name == "branch 8 (8-9) out"
    expected = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))["f"]
    assert jobs[7].cost == pytest.approx(expected, rel=1e-5)


def test_a_killed_worker_loses_no_job_and_a_killed_scheduler_no_result(remote, tmp_path):
    def kill(process, at):
        return lambda ended, total: process.kill() if ended == at else None

    case, options = TINY / "base.m", {"scheduler": remote.address}
    loads = scenarios(tmp_path, 12)
    done = run_batch(
        case, tmp_path, scenarios=loads, progress=kill(remote.workers[0], 3), **options
    )
    assert [job.cost for job in done.jobs] == pytest.approx(range(100, 112), rel=1e-6)

    loads = scenarios(tmp_path, 30)
    cut = run_batch(case, tmp_path, scenarios=loads, progress=kill(remote.scheduler, 14), **options)
    assert cut.stopped == "the scheduler was lost"
    statuses = [row["status"] for row in summary(tmp_path)]
    assert set(statuses) == {"optimal", "pending"}
    assert statuses.count("optimal") >= 14


def test_an_absent_scheduler_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr("polyopf.workers.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            run_batch(TINY / "base.m", tmp_path, scheduler=address)


def test_a_job_that_kills_its_worker_is_the_only_one_lost(monkeypatch):
    monkeypatch.setitem(cluster._LOCAL_SETTINGS, "distributed.scheduler.allowed-failures", 0)
    jobs = case_jobs([TINY / "base.m"] * 3, OpfOptions())
    jobs[1] = replace(jobs[1], change=lambda network: os._exit(1))
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    environment = dict(os.environ)
    with cluster.local_cluster(1, len(jobs)) as client:
        ended = dict(results(client, jobs, {}, Deadline().within(PATIENCE)))
    assert dict(os.environ) == environment
    assert [ended[job]["status"] for job in jobs] == ["optimal", "error", "optimal"]


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_ctrl_c_keeps_what_has_ended_and_leaves_no_process(tmp_path):
    # With no guard on __name__, as scripts are often written.
    script = tmp_path / "script.py"
    script.write_text("from polyopf.cli import main\nmain()\n")
    arguments = ["batch", TINY / "base.m", "--scenarios", scenarios(tmp_path, 1000), "-q"]
    process = subprocess.Popen(
        [sys.executable, script, *arguments, "--out", tmp_path, "--workers", "2"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(
            lambda: process.poll() is not None or len(list(tmp_path.glob("jobs/*.json"))) > 2
        )
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        sockets = [each for member in family for each in member.net_connections()]
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=PATIENCE)  # until every child has closed the pipes
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
    assert errors == "warning: interrupted by Ctrl-C; the same command resumes the batch\n"
    assert process.returncode == 1
    rows = summary(tmp_path)
    assert {row["status"] for row in rows} == {"optimal", "pending"}
    assert {tmp_path / row["file"] for row in rows if row["file"]} == set(tmp_path.glob("jobs/*"))
