"""What a batch has to solve, and how a job is told from one that was solved before."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from polyopf.batch.scenarios import Scenario
from polyopf.errors import PolyopfError
from polyopf.opf import Network, load_network
from polyopf.opf.network.columns import Branch
from polyopf.opf.network.origin import Origin
from polyopf.opf.study.files import StudyFile
from polyopf.options import OpfOptions


@dataclass(frozen=True)
class Outage:
    """The branch in this row, counted from 1, is switched off. No switching closes it again."""

    row: int

    def __call__(self, network: Network) -> Network:
        origin = network.origin or Origin()
        network = replace(network, origin=replace(origin, lost=origin.lost | {self.row - 1}))
        return network.take_out_branch_row(self.row)


@dataclass(frozen=True, eq=False)
class Job:
    """One solve of a batch: `network` after `change`, with the additions of `study`.

    No two jobs of a batch have one name.
    `fingerprint` is a hash of all that decides the answer. A case that could not be read has a
    `fault` and no network.
    """

    name: str
    fingerprint: str
    network: Network | None
    change: Scenario | Outage | None = None
    fault: str | None = None
    study: StudyFile | None = None
    needs_certificate: bool = False

    def changed_network(self) -> Network:
        """The network that is to be solved."""
        assert self.network is not None
        return self.change(self.network) if self.change else self.network


def case_jobs(cases: Iterable[Any], options: OpfOptions) -> list[Job]:
    """One job for each case, named as it was given."""
    jobs = []
    for place, case in enumerate(cases, 1):
        name = os.fsdecode(case) if isinstance(case, str | os.PathLike) else None
        try:
            network = load_network(case)
        except PolyopfError as error:
            jobs.append(Job(name or f"case {place}", "", None, fault=str(error)))
        else:
            jobs.append(Job(name or network.name, _fingerprint(network, options), network))
    return _named_apart(jobs)


def scenario_jobs(network: Network, scenarios: list[Scenario], options: OpfOptions) -> list[Job]:
    """One job for each scenario, under its name."""
    base = _fingerprint(network, options)
    return [
        Job(each.name, _digest([base, sorted(map(json.dumps, each.changes))]), network, each)
        for each in scenarios
    ]


def outage_jobs(network: Network, options: OpfOptions) -> list[Job]:
    """One job for each branch in service, be it a line or a transformer."""
    base = _fingerprint(network, options)
    jobs = []
    halves = network.origin.halves if network.origin else {}
    rows = np.setdiff1d(np.flatnonzero(network.branch[:, Branch.BR_STATUS]), list(halves.values()))
    for row in (rows + 1).tolist():
        start = network.branch[row - 1, Branch.F_BUS]
        end = network.branch[halves.get(row - 1, row - 1), Branch.T_BUS]
        name = f"branch {row} ({start:.0f}-{end:.0f}) out"
        jobs.append(Job(name, _digest([base, row]), network, Outage(row)))
    return jobs


def with_study(job: Job, study: StudyFile) -> Job:
    """The job with a study's additions. The file's name and comments are not in its fingerprint."""
    return replace(job, study=study, fingerprint=_digest([job.fingerprint, repr(study.content)]))


def changed_options(options: OpfOptions) -> dict[str, Any]:
    """The options that differ from their defaults, so that a new option lets folders resume."""
    changed = {}
    for setting in fields(options):
        if (value := getattr(options, setting.name)) != setting.default:
            kind = setting.metadata["kind"]
            changed[setting.name] = kind(value) if isinstance(value, Real) else value
    return changed


def _fingerprint(network: Network, options: OpfOptions) -> str:
    """A hash of a network's numbers and the options. A file's comments do not change it."""
    tables = {
        name: [table.shape, hashlib.sha256((table + 0.0).astype("<f8").tobytes()).hexdigest()]
        for name in ("bus", "gen", "branch", "gencost", "dcline", "dclinecost")
        if (table := getattr(network, name)) is not None
    }
    settings = changed_options(options) | ({"dclines": True} if network.uses_dclines else {})
    if options.moving and (origin := network.origin):
        movable = origin.devices, origin.open_lines, origin.unswitchable, origin.must_run
        settings["movable"] = repr(movable)
    return _digest([tables, network.base_mva, network.current_limits, settings])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _named_apart(jobs: list[Job]) -> list[Job]:
    """Number the second and later jobs of one name, avoiding the names of the others."""
    given = {job.name for job in jobs}
    copies = dict[str, int]()
    named = []
    for job in jobs:
        copy = copies.get(job.name, 0) + 1
        while copy > 1 and f"{job.name} ({copy})" in given:
            copy += 1
        copies[job.name] = copy
        named.append(job if copy == 1 else replace(job, name=f"{job.name} ({copy})"))
    return named
