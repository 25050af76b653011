"""Whole runs as on Windows: no `fork`, and none of the signals and calls that only POSIX has."""

import json
import subprocess
import sys

import pytest
from sympy.abc import x, y

import polyopf
from polyopf import opf, workers

WITHOUT_POSIX = """
import os, signal, json, psutil
for name in ("fork", "getuid", "killpg", "setsid", "sched_getaffinity"):
    vars(os).pop(name, None)
for name in ("SIGKILL", "SIGALRM", "SIGHUP", "SIGXCPU", "setitimer", "alarm", "pthread_sigmask"):
    vars(signal).pop(name, None)
from polyopf import opf, workers
workers.SHORT = 0.0
"""


def answer(tmp_path, solve):
    """The result of a script that has no `__main__` guard, and must leave no process behind."""
    end = "print(json.dumps(result.to_dict()))\nassert not psutil.Process().children()\n"
    (tmp_path / "script.py").write_text(f"{WITHOUT_POSIX}{solve}\n{end}")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_ctrl_c_ends_a_native_call_and_keeps_the_best_point(tmp_path):
    """Clarabel needs minutes for this relaxation, and cannot be stopped while it factors."""
    solve = """
import logging, threading
class Interrupt(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("solving"):
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
logging.getLogger("polyopf").addHandler(Interrupt())
logging.getLogger("polyopf").setLevel(logging.DEBUG)
result = opf.solve("case14", order=2, backend="clarabel", threads=1, time_limit=float("inf"))
"""
    assert "Ctrl-C" in answer(tmp_path, solve)["message"]


def test_two_threads_close_a_gap(tmp_path):
    result = answer(tmp_path, "result = opf.solve('pglib_opf_case5_pjm', threads=2)")
    assert (result["status"], result["cost"]) == ("optimal", pytest.approx(17551.89))


@pytest.mark.skipif(not workers.can_fork(), reason="there is no fork to compare with")
@pytest.mark.parametrize(
    "solve",
    [
        lambda: opf.solve("pglib_opf_case3_lmbd", threads=1),
        lambda: polyopf.minimize(x**4 + y**4 - x * y, order=2, threads=1),
    ],
    ids=["opf", "polynomial"],
)
def test_spawned_workers_give_the_result_of_forked_ones(monkeypatch, caplog, solve):
    monkeypatch.setattr(workers, "SHORT", 0.0)
    caplog.set_level("INFO", "polyopf")
    forked = solve()
    steps = [message.split(":")[0] for message in caplog.messages]
    caplog.clear()
    monkeypatch.delattr("os.fork")
    spawned = solve()
    assert [message.split(":")[0] for message in caplog.messages] == steps
    assert spawned.status == "optimal"
    assert spawned.lower_bound == pytest.approx(forked.lower_bound, rel=1e-6)
