"""What only a real process shows: imports, signals, pipes and terminals."""

import errno
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from polyopf import opf
from polyopf.cli import main, terminal
from polyopf.errors import InputError
from tests.opf.oracles import TINY

COMMAND = sys.executable, "-m", "polyopf"
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and process groups")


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


@posix_only
@pytest.mark.parametrize(
    ("command", "name"), [("solve", "SIGINT"), ("solve", "SIGHUP"), ("minimize", "SIGTERM")]
)
@pytest.mark.parametrize("send", ["kill", "killpg"])
def test_a_signal_in_a_search_returns_the_best_so_far(command, name, send):
    with searching(SEARCHES[command], start_new_session=True) as process:
        getattr(os, send)(process.pid, getattr(signal, name))
        output, errors = process.communicate(timeout=120)
    result = json.loads(output)
    assert (process.returncode, result["status"]) == (0, "feasible")
    assert result["lower_bound"] is not None
    assert name.replace("SIGINT", "Ctrl-C") in result["message"]
    assert "Traceback" not in errors


@posix_only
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


def test_on_windows_a_product_is_no_pattern_of_files(monkeypatch, capsys):
    Path("xylophony").touch()
    monkeypatch.setattr("click.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["polyopf", "minimize", "x*y", "--st", "x^2 + y^2 <= 1"])
    with pytest.raises(SystemExit, match="0"):
        main()
    assert re.search(r"-0\.(5|4999)", capsys.readouterr().out)


def test_a_batch_expands_the_patterns_that_no_shell_has(run, monkeypatch):
    def refuse(cases, *_, **__):
        raise InputError(" ".join(cases))

    monkeypatch.setattr("polyopf.batch.run_batch", refuse)
    for name in "a.m", "[a].m":
        shutil.copy("case.m", name)
    done = run("batch", "*e.m", "[a].m", "?.m", "case9", "*.raw", "--out", "day", code=2)
    assert "case.m [a].m a.m case9 *.raw" in done.stderr


def test_a_narrow_console_encoding_spells_out_what_it_lacks(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n"))
    terminal.say(["\u0141\u00f3d\u017a"])
    assert sys.stdout.buffer.getvalue() == b"\\u0141\xf3d\\u017a\n"


def test_a_closed_pipe_on_windows_is_no_error(monkeypatch):
    def refuse(stream, text):
        sent.append(text)
        raise OSError(errno.EINVAL, "Invalid argument")

    sent = []
    monkeypatch.setattr(terminal, "_send", refuse)
    terminal.write("result")
    assert sent == ["result"]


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
    pty = pytest.importorskip("pty", exc_type=ImportError)
    shutil.copy("case.m", "[bold]a\x07.m")
    screen, device = pty.openpty()
    command = [*COMMAND, "solve", "[bold]a\x07.m", "--json", "-"]
    shown, environment = b"", os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, env=environment, **PIPES | {"stderr": device}) as process:
        os.close(device)
        with suppress(OSError):  # Linux ends a terminal's output with an error
            while piece := os.read(screen, 4096):
                shown += piece
        assert json.load(process.stdout)["status"] == "optimal"
    os.close(screen)
    assert b"[bold]a\\x07: 2 buses" in shown
    assert b"\x07" not in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # the cursor is back
