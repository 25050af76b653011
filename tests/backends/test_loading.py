"""The first run on a machine, and the cache of compiled kernels."""

import os
import subprocess
import sys

import pytest

from polyopf.backends import auto, get_backend
from polyopf.backends.schur import method
from polyopf.backends.schur.native import cache, loading
from polyopf.backends.schur.native.linking import Library, compile_with_numba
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


def test_a_read_only_installation_that_cannot_link_compiles_once_for_numbas_cache(
    cold, tmp_path, monkeypatch, caplog
):
    """Two mishaps in one test, since each would cost a whole compilation."""
    # A file in a folder's place stops every user on every system, which permissions do not.
    blocked = tmp_path / "blocked"
    blocked.touch()
    monkeypatch.setattr(cache, "_HERE", blocked)
    monkeypatch.delenv("POLYOPF_CACHE_DIR")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(blocked))
    start = subprocess.Popen

    def crash_in_linking(words, **more):
        return start([sys.executable, "-c", "exit(6)"] if "object" in words else words, **more)

    monkeypatch.setattr(subprocess, "Popen", crash_in_linking)
    caplog.set_level("INFO", "polyopf")
    program = random_program(0)
    expected = program.c @ get_backend("clarabel").solve(program, Deadline()).y
    solution = get_backend("schur").solve(program, Deadline())
    assert program.c @ solution.y == pytest.approx(expected, rel=1e-6)
    assert loading.Loader().poll() is not None
    assert caplog.text.count(NOTICE) == 1
    assert len(list(tmp_path.glob("polyopf-*/kernels-*.bin"))) == 1
    compiled = compile_with_numba(cache.read().numba_cache)
    assert {kernel.cache_hits for kernel in compiled.values()} == {1}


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


def test_without_numba_everything_runs_on_clarabel():
    code = """
import sys
sys.modules["numba"] = sys.modules["llvmlite"] = None
from click.testing import CliRunner
from polyopf.cli import main

def run(*words):
    return CliRunner().invoke(main, [*words, "x*y", "--st", "x^2 + y^2 <= 1"])

solved = run("minimize", "--order", "1")
assert "optimal" in solved.stdout and "warning" not in solved.stderr, solved.output
assert "the backends agree" in run("crosscheck").stdout
refused = run("minimize", "--backend", "schur")
assert refused.exit_code == 2 and "needs numba" in refused.stderr, refused.output
"""
    subprocess.run([sys.executable, "-c", code], check=True)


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
