"""`polyopf crosscheck`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from polyopf.cli import flags
from polyopf.cli.exits import Exit
from polyopf.cli.outputs import Outputs, json_writer, write_text
from polyopf.cli.sources import ExpressionCommand, costs_flag, read_source, relaxation_flags
from polyopf.cli.terminal import figure, progress, table
from polyopf.errors import InputError
from polyopf.options import OpfOptions, PolynomialOptions
from polyopf.output import write_whole

if TYPE_CHECKING:
    from polyopf.backends import Crosscheck
    from polyopf.backends.crosschecking import Bench

SCHEMA_OF_SEVERAL = "polyopf.crosschecks/1"

_SDPA_NAME = re.compile(r"\.(dat-s|dat|sdpa?)(\.gz|\.bz2)?$", re.IGNORECASE)
_PICTURES = ".png", ".svg", ".pdf"
_CSV_FIELDS = "status", "finding", "primal_value", "value", "lower_bound", "seconds", "iterations"

Checks = Sequence[tuple[str, "Crosscheck"]]


class _Job(NamedTuple):
    """A source that has been read, with the function that cross-checks it."""

    source: str
    path: Path | None
    run: Callable[[Bench], Crosscheck]
    warnings: tuple[str, ...] = ()


@click.command(cls=ExpressionCommand, short_help="Solve a program on every backend, and compare.")
@click.argument("sources", metavar="CASE|FILE|FOLDER|EXPRESSION...", nargs=-1, required=True)
@flags.constraint_flag
@flags.maximize_flag
@click.option("--backends", metavar="NAME,...", help="These backends, not all that are installed.")
@click.option(
    "--tolerance",
    type=float,
    default=1e-8,
    metavar="X",
    help="The relative accuracy that each backend is asked for.  [default: 1e-08]",
)
@flags.option_flags(OpfOptions, relaxation_flags("time_limit", "threads"))
@flags.option_flags(PolynomialOptions, ["term_sparsity"])
@flags.json_flag
@click.option("--csv", metavar="PATH", help="Write a row for each source and backend.")
@click.option("--profile", metavar="PATH", help="Draw a performance profile: .png, .svg or .pdf.")
@flags.quiet_flag
@costs_flag
def crosscheck(
    sources: tuple[str, ...],
    constraints: tuple[str, ...],
    maximize: bool,
    backends: str | None,
    tolerance: float,
    json_path: str | None,
    csv: str | None,
    profile: str | None,
    quiet: bool,
    **options: Any,
) -> Exit:
    """Solve each source on every backend, measure the answers, and say whether they agree.

    A source is an SDPA file (.dat-s), a folder of those, or a case or problem to relax. Each
    backend gets the whole of --time-limit, and one thread unless --threads says more. A
    maximization is shown as the minimization of its negative.
    """
    from polyopf.backends.crosschecking import Bench, log

    bench = Bench.of(backends, tolerance, options.pop("time_limit"), options.pop("threads"))
    if profile is not None and not profile.lower().endswith(_PICTURES):
        raise InputError(f"--profile {profile}: the name must end in {', '.join(_PICTURES)}")
    listed = [file for source in sources for file in _listed(source)]
    is_single = len(listed) == 1 and listed == list(sources)
    checks: list[tuple[str, Crosscheck]] = []
    with progress(quiet):
        jobs = [_job(source, constraints, maximize, dict(options)) for source in listed]
        paths = {"--json": json_path, "--csv": csv, "--profile": profile}
        outputs = Outputs(paths, options["costs"], *(job.path for job in jobs))
        with bench.deadline.catching_interrupts():
            for job in jobs:
                if checks and bench.deadline.expired:
                    break
                log.info("%s", job.source)
                checks.append((job.source, job.run(bench)))
    warnings = [f"{job.source}: " * (not is_single) + w for job in jobs for w in job.warnings]
    if len(checks) < len(jobs):
        warnings.append(f"{bench.deadline.reason}, after {len(checks)} of {len(jobs)} sources")
    writers: dict[str, Callable[[str], None]] = {
        "--json": json_writer(checks[0][1].to_dict() if is_single else _document(checks)),
        "--csv": partial(_write_csv, checks),
        "--profile": partial(_write_profile, checks),
    }
    runs = [run for _, check in checks for run in check.backends]
    code = Exit.RESULT if any(run.error is not None for run in runs) else Exit.NOTHING
    summary = _summary(checks[0][1]) if is_single else _summaries(checks)
    return outputs.deliver(summary, writers, code, warnings)


def _listed(source: str) -> list[str]:
    """The SDPA files in a folder, or else the source itself."""
    folder = Path(os.path.expanduser(source))
    if not os.path.isdir(folder) or not source:
        return [source]
    try:
        files = sorted(str(path) for path in folder.iterdir() if _SDPA_NAME.search(path.name))
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None
    return files or [source]  # a folder of tables is a case


def _job(source: str, constraints: Sequence[str], maximize: bool, options: dict[str, Any]) -> _Job:
    """Read an SDPA file, or read and relax any other source."""
    from polyopf.backends import read_sdpa
    from polyopf.cli.export import compile_source
    from polyopf.polynomial.crosschecking import crosscheck_compiled

    if source.lower().endswith((".cbf", ".cbf.gz")):
        raise InputError(f"{source}: CBF is written, but not read; export the program as .dat-s")
    if _SDPA_NAME.search(source):
        defaults = vars(OpfOptions()) | vars(PolynomialOptions())
        given = [name for name, value in options.items() if value != defaults.get(name)]
        if given := ["st"] * bool(constraints) + ["maximize"] * maximize + given:
            flag = given[0].replace("_", "-")
            raise InputError(f"--{flag} does not go with {source}, which is a program already")
        program = read_sdpa(source)
        return _Job(source, Path(source), lambda bench: bench.run(program))
    read = read_source(source, constraints, maximize, options)
    warnings = read.warnings
    if read.maximize:
        warnings += ("the figures are for minimizing the negative of the objective",)
    run = partial(crosscheck_compiled, compile_source(read, options))
    return _Job(source, read.path, run, warnings)


def _summary(check: Crosscheck) -> list[str]:
    """A row for each backend, and the verdict."""
    rows: list[tuple[str, ...]] = [
        ("backend", "status", "primal value", "dual value", "certified bound", "error", "s", "")
    ]
    for run in check.backends:
        values = (figure(value) for value in (run.primal_value, run.value, run.lower_bound))
        note = ": ".join(words for words in (run.finding, run.message) if words not in ("none", ""))
        cells = figure(run.error, ".1e"), figure(run.seconds, ".2f"), note
        rows.append((run.name, run.status, *values, *cells))
    if check.order is None:  # only a relaxation has a certified bound
        return [*table([row[:4] + row[5:] for row in rows], "<<>>>><"), "", check.message]
    return [*table(rows, "<<>>>>><"), "", f"at order {check.order} {check.message}"]


def _summaries(checks: Checks) -> list[str]:
    """Each source's summary, and how many had each verdict."""
    lines = [line for source, check in checks for line in (source, *_summary(check), "")]
    verdicts = [check.verdict for _, check in checks]
    counts = (f"{verdicts.count(kind)} {kind}" for kind in ("agree", "disagree", "inconclusive"))
    return [*lines, f"in all: {', '.join(counts)}"]


def _document(checks: Checks) -> dict[str, Any]:
    listed = [{"source": source, **check.to_dict()} for source, check in checks]
    return {"schema": SCHEMA_OF_SEVERAL, "checks": listed}


def _write_csv(checks: Checks, path: str) -> None:
    from polyopf.batch.spreadsheet import write_sheet

    errors = [f"dimacs_{number}" for number in range(1, 7)]
    header = ["source", "verdict", "backend", *_CSV_FIELDS, *errors, "ray_error", "message"]
    rows: list[Sequence[object]] = [header]
    for source, check in checks:
        for run in check.backends:
            figures = [getattr(run, name) for name in _CSV_FIELDS]
            figures += run.dimacs or [None] * len(errors)
            rows.append([source, check.verdict, run.name, *figures, run.ray_error, run.message])
    write_text(path, write_sheet(rows))


def _write_profile(checks: Checks, path: str) -> None:
    from polyopf.report.performance import profile_picture  # Matplotlib is slow to import

    write_whole(path, profile_picture([check for _, check in checks], path[-3:].lower()))
