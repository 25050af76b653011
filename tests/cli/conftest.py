import json
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

from polyopf.cli import main
from tests.opf.oracles import TINY


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty working folder but for `case.m`, whose optimum is 1800.5401."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(TINY / "flow_limit.m", "case.m")
    return tmp_path


@pytest.fixture
def run():
    """Run the command in this process, and hold it to an exit code."""

    def invoke(*words, code=0):
        done = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
        assert done.exit_code == code, done.output
        return done

    return invoke


@pytest.fixture
def answer(run):
    """The command's JSON, which must be all of its stdout."""

    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return lambda *words, code=0: json.loads(
        run(*words, "--json", "-", code=code).stdout, parse_constant=refuse
    )


@pytest.fixture
def refusal(run):
    """The one line of a command that is refused before it has done anything."""

    def line(*words):
        done = run(*words, code=2)
        assert done.stdout == ""
        (only,) = done.stderr.splitlines()
        assert only.startswith("error: ")
        return only

    return line


@pytest.fixture
def imported():
    """The packages that a command has imported when it succeeds, in a process of its own."""
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules));"
        "from polyopf.cli import main; main()"
    )

    def packages(*words):
        output = subprocess.check_output([sys.executable, "-c", script, *words], text=True)
        return {name.partition(".")[0] for name in output.splitlines()[-1].split()}

    return packages
