"""What only a real process shows: imports, signals, pipes and terminals."""

import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from polyopf import opf
from tests.opf.oracles import TINY

COMMAND = sys.executable, "-m", "polyopf"
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def test_help_imports_no_mathematics(imported):
    heavy = {"sympy", "numpy", "scipy", "clarabel", "scs", "casadi", "matplotlib", "dask"}
    assert imported("--help") & (heavy | {"click"}) == {"click"}


SEARCHES = {
    "solve": ("solve", "pglib_opf_case118_ieee__api"),
    "minimize": ("minimize", "x^4*y^2 + x^2*y^4 - 3*x^2*y^2", "--st", "x^2 + y^2 <= 4"),
}


@contextmanager
def searching(words, **how):
    """A search that cannot end by itself, once it has a point and a bound."""

    def heed_signals():  # the tests may run under nohup, or in the background
        for number in signal.SIGHUP, signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    command = [*COMMAND, *words, "--gap", "1e-15", "--time-limit", "inf", "--json", "-"]
    with subprocess.Popen(command, **PIPES, **how, preexec_fn=heed_signals) as process:
        try:
            next(line for line in process.stderr if re.search(r"bound -?\d.*gap", line))
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("command", "name"), [("solve", "SIGINT"), ("solve", "SIGHUP"), ("minimize", "SIGTERM")]
)
@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_a_signal_in_a_search_returns_the_best_so_far(command, name, send):
    with searching(SEARCHES[command], start_new_session=True) as process:
        send(process.pid, getattr(signal, name))
        output, errors = process.communicate(timeout=120)
    result = json.loads(output)
    assert (process.returncode, result["status"]) == (0, "feasible")
    assert result["lower_bound"] is not None
    assert name.replace("SIGINT", "Ctrl-C") in result["message"]
    assert "Traceback" not in errors


def test_no_worker_outlives_a_run_that_is_killed():
    with searching(SEARCHES["solve"]) as process:
        while not (workers := psutil.Process(process.pid).children()):
            time.sleep(0.01)
        process.kill()
        process.communicate(timeout=120)  # a worker that lived would hold these pipes open
    for worker in psutil.wait_procs(workers, timeout=5)[1]:
        assert worker.status() == psutil.STATUS_ZOMBIE


def test_json_to_stderr_keeps_the_log():
    Path("run.log").write_text("earlier line\n")
    with open("run.log", "a") as log:
        words = "solve", "case.m", "--json", "/dev/stderr"
        subprocess.run([*COMMAND, *words], **PIPES | {"stderr": log}, check=True)
    earlier, progress, rest = Path("run.log").read_text().split("\n", 2)
    assert (earlier, "buses" in progress) == ("earlier line", True)
    assert json.loads(rest[rest.index("{") :])["status"] == "optimal"


@pytest.mark.parametrize("in_an_import", [False, True])
def test_ctrl_c_before_there_is_a_result(run, monkeypatch, in_an_import):
    def interrupted(*arguments, **options):
        if in_an_import:
            raise ImportError("initialization failed") from KeyboardInterrupt()
        raise KeyboardInterrupt

    monkeypatch.setattr(opf, "solve", interrupted)
    (line,) = run("solve", "case.m", code=1).stderr.splitlines()
    assert "Ctrl-C" in line


def test_closed_pipes_lose_no_file_and_keep_the_exit_code():
    reader, writer = os.pipe()
    os.close(reader)
    words = "solve", TINY / "infeasible.m", "--json", "-", "--certificate", "proof"
    done = subprocess.run([*COMMAND, *words], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 3
    assert Path("proof").exists()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is full")
def test_a_full_disk_behind_stdout_is_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "inspect", "case.m"], **PIPES | {"stdout": full})
    assert done.returncode == 2
    assert done.stderr == "error: cannot write to standard output: No space left on device\n"


def test_a_terminal_gets_live_progress_and_names_as_text():
    shutil.copy("case.m", "[bold]a\x07.m")
    screen, terminal = pty.openpty()
    command = [*COMMAND, "solve", "[bold]a\x07.m", "--json", "-"]
    shown, environment = b"", os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, env=environment, **PIPES | {"stderr": terminal}) as process:
        os.close(terminal)
        with suppress(OSError):  # Linux ends a terminal's output with an error
            while piece := os.read(screen, 4096):
                shown += piece
        assert json.load(process.stdout)["status"] == "optimal"
    os.close(screen)
    assert b"[bold]a\\x07: 2 buses" in shown
    assert b"\x07" not in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # the cursor is back
