"""`run_batch`: list the jobs, keep those that a folder has, and solve the rest."""

import logging
import os
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from typing import Any

from polyopf.backends import get_backend
from polyopf.batch.folder import Folder, Outcome
from polyopf.batch.jobs import (
    Job,
    case_jobs,
    changed_options,
    outage_jobs,
    scenario_jobs,
    with_study,
)
from polyopf.batch.scenarios import read_scenarios
from polyopf.batch.worker import failure
from polyopf.deadline import Deadline
from polyopf.errors import InputError, MissingExtraError
from polyopf.opf import Model, Network, load_network
from polyopf.opf.study.files import StudyFile
from polyopf.options import OpfOptions
from polyopf.workers.cluster import check_address, existing_cluster

_SUMMARY_SECONDS = 5.0  # a summary after every job would take time quadratic in their number

log = logging.getLogger("polyopf")


@dataclass(frozen=True)
class BatchResult:
    """`jobs` follow the input's order. `stopped` says why some are pending, if any are."""

    jobs: list[Outcome] = field(repr=False)
    summary: Path
    stopped: str | None
    warnings: list[str]


def run_batch(
    cases: Any,
    out: str | os.PathLike[str],
    *,
    scenarios: str | os.PathLike[str] | None = None,
    outages: bool = False,
    study: str | os.PathLike[str] | None = None,
    certificates: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **keywords: Any,
) -> BatchResult:
    """Solve cases, or one case under a CSV of `scenarios` or its single-branch `outages`.

    Each job gets the additions of the `study` file, if one is given.
    Results go to the folder `out`; those already there for the same inputs are kept. The jobs run
    on `workers` local processes, or on the Dask cluster at the address `scheduler`.
    With `certificates`, each job also gets its exact proof, and the case that it is about.
    `progress(ended, total)` is called at the start and after each job. A case and the other
    keywords are as in `opf.solve`. Ctrl-C returns what has ended.
    """
    options = OpfOptions.of(keywords)
    _check_cluster(scheduler, workers, options)
    added = None if study is None else StudyFile.read(study)
    jobs, warnings = _jobs(cases, scenarios, outages, options)
    if added is not None:
        if jobs[0].change is not None:  # one message, where each job would fail with its own
            Model(jobs[0].network, objective=options.objective, study=added, **options.moving)
        jobs = [with_study(job, added) for job in jobs]
    jobs = [replace(job, needs_certificate=certificates) for job in jobs]
    folder = Folder(out)
    settings = changed_options(options)
    outcomes = {job.name: _known(job, folder, settings) for job in jobs}
    waiting = [job for job in jobs if outcomes[job.name].status == "pending"]
    ended = len(jobs) - len(waiting)
    stopped = None
    log.info("%d of %d jobs to solve", len(waiting), len(jobs))
    report = progress or (lambda *_: None)
    report(ended, len(jobs))
    with Deadline().catching_interrupts() as deadline:
        folder.summarize(outcomes.values())
        summarized = time.monotonic()
        try:
            with closing(_solved(waiting, settings, scheduler, workers, deadline)) as solved:
                for ended, (job, result) in enumerate(solved, len(jobs) - len(waiting) + 1):
                    outcomes[job.name] = folder.store(job, result, settings)
                    log.info("%d/%d %s: %s", ended, len(jobs), job.name, result["status"])
                    report(ended, len(jobs))
                    if time.monotonic() - summarized > _SUMMARY_SECONDS:
                        with suppress(InputError):  # a spreadsheet may have it locked just now
                            folder.summarize(outcomes.values())
                        summarized = time.monotonic()
        except ConnectionError as error:
            stopped = str(error)
        finally:
            folder.summarize(outcomes.values())
    if ended < len(jobs):
        stopped = stopped or "interrupted by Ctrl-C"
    return BatchResult(list(outcomes.values()), folder.summary, stopped, warnings)


def _check_cluster(scheduler: str | None, workers: int | None, options: OpfOptions) -> None:
    """Refuse, before anything is solved, what would keep the cluster from running the jobs."""
    if find_spec("dask") is None or find_spec("distributed") is None:
        raise MissingExtraError("a batch", "batch")
    if scheduler is None:
        get_backend(options.backend)  # one message, where each job would fail with its own
    elif workers is not None:
        raise InputError("workers is for a local cluster; a scheduler has its own")
    else:
        check_address(scheduler)
    if workers is not None and not (isinstance(workers, Integral) and workers > 0):
        raise InputError(f"workers must be a positive integer, not {workers!r}")


def _jobs(
    cases: Any, scenarios: str | os.PathLike[str] | None, outages: bool, options: OpfOptions
) -> tuple[list[Job], list[str]]:
    """The jobs that `run_batch`'s arguments ask for, and the warnings from reading their input."""
    several = isinstance(cases, Iterable) and not isinstance(cases, str | bytes | Mapping)
    cases = list(cases) if several else [cases]
    if not cases:
        raise InputError("a batch needs at least one case")
    if scenarios is None and not outages:
        jobs = case_jobs(cases, options)
        return jobs, [note for job in jobs if job.network for note in _warnings(job.network)]
    if scenarios is not None and outages:
        raise InputError("a batch has scenarios or outages, not both")
    if len(cases) > 1:
        raise InputError(f"scenarios and outages are of one case, not of {len(cases)}")
    network = load_network(cases[0])
    if scenarios is not None:
        found, warnings = read_scenarios(scenarios, network)
        return scenario_jobs(network, found, options), _warnings(network) + warnings
    if not (jobs := outage_jobs(network, options)):
        raise InputError(f"{network.source or network.name}: no branch is in service")
    return jobs, _warnings(network)


def _warnings(network: Network) -> list[str]:
    """What the reader of a case had to say, with the case's name."""
    return [f"{network.source or network.name}: {warning}" for warning in network.warnings]


def _known(job: Job, folder: Folder, settings: dict[str, Any]) -> Outcome:
    """A job's outcome before anything is solved."""
    if job.fault is not None:
        return folder.store(job, failure(job.fault, bad_input=True), settings)
    outcome, is_current = folder.recall(job)
    if outcome is not None and is_current:
        return outcome
    if outcome is not None:
        log.info(
            "%s: its inputs have changed, or its certificate is missing; solving it again", job.name
        )
    return Outcome(job.name, "pending")


def _solved(
    jobs: list[Job],
    settings: dict[str, Any],
    scheduler: str | None,
    workers: int | None,
    deadline: Deadline,
) -> Generator[tuple[Job, dict[str, Any]], None, None]:
    """Run the jobs on a cluster, and yield each with its result as it ends."""
    if not jobs:
        return
    from polyopf.batch.cluster import local_cluster  # these import Dask
    from polyopf.batch.dispatch import results

    with existing_cluster(scheduler) if scheduler else local_cluster(workers, len(jobs)) as client:
        yield from results(client, jobs, settings, deadline)
