"""`polyopf batch`."""

from __future__ import annotations

import glob
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli import terminal
from polyopf.cli.exits import Exit
from polyopf.cli.flags import option_flags, quiet_flag
from polyopf.cli.sources import costs_flag, priced, study_flag
from polyopf.options import OpfOptions
from polyopf.wording import is_wide, percent

if TYPE_CHECKING:
    from polyopf.batch import BatchResult

_MAX_FAULTS = 10  # so that the errors fit on a screen; the summary has all


@click.command(short_help="Solve many cases, scenarios or outages on a Dask cluster.")
@click.argument("cases", nargs=-1, required=True, metavar="CASE...")
@click.option(
    "--out", required=True, metavar="DIR", help="The folder of results, new or to resume."
)
@click.option("--scenarios", metavar="CSV", help="Solve one case under each scenario in this.")
@click.option("--outages", is_flag=True, help="Solve one case with each branch out in turn.")
@click.option(
    "--certificates", is_flag=True, help="Write each job's proof and case, for polyopf verify."
)
@click.option(
    "--workers", type=int, metavar="N", help="Local processes. The default is one for each core."
)
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster, not a local one.")
@option_flags(OpfOptions)
@costs_flag
@study_flag
@quiet_flag
def batch(
    cases: tuple[str, ...], out: str, costs: str | None, quiet: bool, **keywords: Any
) -> Exit:
    """Solve each CASE, writing one JSON file a job and summary.csv. Run it again to resume.

    A CSV of scenarios has the columns scenario and scale, and for single buses bus, pd_mw and
    qd_mvar; for generators gen, pmin_mw, pmax_mw, qmin_mvar, qmax_mvar, c2, c1 and c0.
    The time limit is for each job.

    The exit code is 2 if a job had bad input, else 1 if one has no result, else 0.
    """
    from polyopf.batch import run_batch

    with _bar(quiet) as advance:
        result = run_batch(
            [priced(case, costs) for given in cases for case in _matches(given)],
            out,
            progress=advance,
            **keywords,
        )
    counts = Counter(job.status for job in result.jobs)
    rows = [("jobs", str(len(result.jobs)))]
    if resumed := sum(job.resumed for job in result.jobs):
        rows.append(("resumed", str(resumed)))
    widest = max((job.gap or 0 for job in result.jobs if job.status == "optimal"), default=0)
    within = f", each within {percent(widest)} of the optimum" if is_wide(widest) else ""
    for status, count in counts.most_common():
        rows.append((status, f"{count}{within}" if status == "optimal" else str(count)))
    terminal.say(terminal.table([*rows, ("summary", str(result.summary))], "<<"))
    _complain(result)
    if counts["bad_input"]:
        return Exit.BAD_INPUT
    return Exit.NOTHING if counts.keys() & {"failed", "error", "pending"} else Exit.RESULT


def _matches(case: str) -> list[str]:
    """The files that a pattern such as `*.m` stands for: no shell on Windows expands it."""
    path = os.path.expanduser(case)
    return [case] if os.path.exists(path) else sorted(glob.glob(path, recursive=True)) or [case]


def _complain(result: BatchResult) -> None:
    """Print the batch's warnings, and the errors of the jobs that have no result."""
    for warning in result.warnings:
        terminal.complain("warning", warning)
    faults = [job for job in result.jobs if job.status in ("bad_input", "error", "failed")]
    for job in faults[:_MAX_FAULTS]:
        terminal.complain("error", f"{job.name}: {job.message.removeprefix(f'{job.name}: ')}")
    if len(faults) > _MAX_FAULTS:
        terminal.complain("error", f"{len(faults) - _MAX_FAULTS} more are in the summary")
    if result.stopped:
        terminal.complain("warning", f"{result.stopped}; the same command resumes the batch")


@contextmanager
def _bar(quiet: bool) -> Iterator[Callable[[int, int], None] | None]:
    """Yield the function that advances a progress bar; without a terminal, log each job."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if quiet or not (sys.stderr and sys.stderr.isatty() and console.is_interactive):
        with terminal.progress(quiet):
            yield None
        return
    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        "left",
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns, console=console, redirect_stdout=False, refresh_per_second=2
    ) as display:
        task = display.add_task("jobs", total=None)

        def advance(ended: int, total: int) -> None:
            if display.tasks[0].total is None:  # resumed jobs say nothing about the speed
                display.reset(task, total=total, completed=ended)
            display.update(task, completed=ended)

        yield advance
