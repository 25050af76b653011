"""The manual's code runs, and its links and flags exist."""

import re
import runpy
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from click.testing import CliRunner

from polyopf.cli import main
from polyopf.options import OpfOptions, PolynomialOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def write_files(page, folder):
    """A block that follows a file's name and a colon is that file."""
    pattern = r"`(\w+\.(?:toml|csv))`:\n\n```\w+\n(.*?)^```"
    for name, text in re.findall(pattern, page.read_text("utf-8"), re.M | re.S):
        (folder / name).write_text(text, "utf-8")


def run_script(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@each([page for page in PAGES if blocks(page, "python")])
def test_a_pages_python_runs_from_top_to_bottom(path, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(path, "python")), "utf-8")
    run_script("page.py", tmp_path)


@each(
    [
        ROOT / "README.md",
        *(
            ROOT / "docs" / f"{x}.md"
            for x in (
                "certificates",
                "checking",
                "cli",
                "controls",
                "crosscheck",
                "states",
                "studies",
                "tutorial",
            )
        ),
    ]
)
def test_a_pages_commands_run_in_order(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(path, tmp_path)
    commands = re.findall(r"^polyopf (.*)", "".join(blocks(path, "sh")), re.M)
    assert commands
    for command in commands:
        done = CliRunner().invoke(main, shlex.split(command, comments=True), catch_exceptions=False)
        assert done.exit_code == 0, done.output


@each(sorted(ROOT.glob("examples/*.py")))
def test_an_example_runs(path, tmp_path):
    run_script(path, tmp_path)


@each(PAGES)
def test_links_lead_to_files(path):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", path.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (path.parent / target).exists()] == []


def test_every_option_is_described():
    page = (ROOT / "docs" / "cli.md").read_text("utf-8")
    names = {each.name.replace("_", "-") for each in fields(OpfOptions) + fields(PolynomialOptions)}
    assert {name for name in names if f"| `--{name}" not in page} == set()


def test_the_api_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "run docs/make_api.py"
