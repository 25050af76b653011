"""The first run on a machine, and the cache of compiled kernels."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import polyopf
from polyopf.backends import auto, get_backend
from polyopf.backends.schur import method
from polyopf.backends.schur.native import cache, loading
from polyopf.backends.schur.native.linking import Library
from polyopf.conic import ConicStatus
from polyopf.deadline import Deadline
from tests.backends.programs import random_program

NOTICE = "compiling the solver for this machine"


@pytest.fixture
def cold(tmp_path, monkeypatch):
    """The path of the kernels in an empty cache, for a process that has not loaded them."""
    monkeypatch.setenv("POLYOPF_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    loader = loading.Loader()
    for module in (auto, method):
        monkeypatch.setattr(module, "LOADER", loader)
    return tmp_path / cache.file_name()


def test_a_read_only_installation_compiles_once_and_says_so(tmp_path):
    site, temporary, blocked = tmp_path / "site", tmp_path / "temporary", tmp_path / "blocked"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(polyopf.__file__).parent, site / "polyopf", ignore=ignored)
    temporary.mkdir()
    # A file in a folder's place stops every user on every system, which permissions do not.
    for path in (blocked, site / "polyopf/backends/schur/native/__pycache__"):
        path.touch()
    environment = {name: value for name, value in os.environ.items() if name != "POLYOPF_CACHE_DIR"}
    environment |= dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA"), str(blocked))
    environment |= {"PYTHONPATH": str(site), "TMPDIR": str(temporary)}
    words = "-m polyopf minimize x^4-2*x^2 --order 2 --backend schur --time-limit 600 --json -"
    first, second = (
        subprocess.run(
            [sys.executable, *words.split()],
            cwd=site,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count(NOTICE) == 1
    assert NOTICE not in second.stderr
    for run in (first, second):
        assert json.loads(run.stdout)["lower_bound"] == pytest.approx(-1, abs=1e-5)
    assert len(list(temporary.glob("polyopf-*/kernels-*.bin"))) == 1


def test_while_another_process_compiles_auto_answers_and_schur_waits(cold, monkeypatch):
    monkeypatch.setattr(cache, "STALE_SECONDS", 1e6)
    assert cache.claim() == cold
    program = random_program(0)
    assert get_backend("auto").solve(program, Deadline()).status == ConicStatus.SOLVED
    waited = get_backend("schur").solve(program, Deadline().within(0.1))
    assert waited.status == ConicStatus.TIME_LIMIT


def test_if_compiling_fails_schur_says_why_and_auto_uses_clarabel(cold, monkeypatch):
    monkeypatch.setattr(loading, "__package__", "no_such_package")
    program = random_program(0)
    with pytest.raises(loading.CompileError, match=r"could not be compiled: .*no_such_package"):
        get_backend("schur").solve(program, Deadline())
    assert get_backend("auto").solve(program, Deadline()).status == ConicStatus.SOLVED


def test_a_damaged_file_is_not_loaded(cold):
    library = Library({"kernel": ["None"]}, b"machine\ncode")
    cache.write(cold, library)
    assert cache.read() == library
    cold.write_bytes(cold.read_bytes()[:-1])
    assert cache.read() is None


def test_the_claim_of_a_process_that_died_is_taken_over(cold):
    assert cache.claim() == cold
    assert cache.claim() is None
    os.utime(cache.claim_of(cold), (0, 0))
    assert cache.claim() == cold


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_temporary_folder_that_others_can_write_to_is_not_used(cold):
    chosen, temporary = cache.folders()
    temporary.chmod(0o777)
    assert list(cache.folders()) == [chosen]
