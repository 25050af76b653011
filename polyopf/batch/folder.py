"""A batch on disk: `batch.json`, a file for each job under `jobs/`, and `summary.csv`."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from polyopf.batch.jobs import Job
from polyopf.batch.spreadsheet import write_sheet
from polyopf.batch.worker import CERTIFICATE, VERSION
from polyopf.errors import InputError
from polyopf.opf import save_case
from polyopf.output import check_writable, write_whole

SCHEMA = "polyopf.batch/1"
FINISHED = ("optimal", "feasible", "bound_only", "infeasible", "failed")
"""The statuses of a solve that ran to its end. A rerun tries every other job again."""

_MARKER = json.dumps({"schema": SCHEMA}) + "\n"
_PROOF = ".proof"
_FIGURES = ("cost", "lower_bound", "gap", "max_violation")
_COLUMNS = ("name", "status", *_FIGURES, "certified", "seconds", "message", "warnings", "file")


@dataclass(frozen=True)
class Outcome:
    """A job's row of the summary. `path` is its JSON, and `resumed` says an earlier run wrote it.

    `status` is that of the solve, or `bad_input`, `error` or `pending`. `certificate` is the
    file of its proof, if one was asked for; the job's case is beside it, with the suffix `.m`.
    A study's `variables` have their values by name, and its rows their `prices`.
    """

    name: str
    status: str
    message: str = ""
    cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    max_violation: float | None = None
    certified: bool = False
    seconds: float | None = None
    warnings: tuple[str, ...] = ()
    path: Path | None = None
    resumed: bool = False
    upper_bound: float | None = None
    variables: dict[str, float | None] = field(default_factory=dict, hash=False)
    prices: dict[str, float | None] = field(default_factory=dict, hash=False)
    certificate: Path | None = None


class Folder:
    """A batch's folder. Opening creates it, and refuses one whose files it would overwrite."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not (text := os.fspath(path)) or "\0" in text:
            raise InputError(f"{text!r} is not the name of a folder")
        self.path = Path(os.path.expanduser(text))
        self.summary = self.path / "summary.csv"
        marker = self.path / "batch.json"
        try:
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"{text} is a file; a batch needs a folder")
            self.path.mkdir(parents=True, exist_ok=True)
            if not self._is_marked(marker):
                write_whole(marker, _MARKER)
            (self.path / "jobs").mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use the folder {text}: {error.strerror}") from None
        check_writable(self.summary)
        check_writable(self.path / "jobs" / "any.json")

    def _is_marked(self, marker: Path) -> bool:
        """Whether the folder has a whole `batch.json`. Refuses one that holds other results."""
        if not marker.exists():
            for name in ("summary.csv", "jobs"):
                if (self.path / name).exists():
                    raise InputError(f"{self.path} holds {name} and no batch; use another folder")
            return False
        schema = _document(marker).get("schema")
        if schema is None and _MARKER.encode().startswith(marker.read_bytes().rstrip(b"\0")):
            return False  # ours, cut short by a crash
        if schema != SCHEMA:
            raise InputError(
                f"{marker}: the format is {schema or 'unknown'}, and this release reads {SCHEMA}; "
                "use another folder"
            )
        return True

    def path_of(self, job: Job) -> Path:
        """A job's file, with a name that any file system takes. A hash tells like names apart."""
        slug = re.sub(r"[^a-z0-9_]+", "-", job.name.lower())[-48:].strip("-") or "job"
        digest = hashlib.sha256(job.name.encode(errors="surrogatepass")).hexdigest()
        return self.path / "jobs" / f"{slug}-{digest[:12]}.json"

    def recall(self, job: Job) -> tuple[Outcome | None, bool]:
        """The result stored under the job's name, if whole, and whether it still serves.

        It does if it has the same inputs, and an undamaged certificate if the job needs one.
        """
        path = self.path_of(job)
        document = _document(path)
        try:
            about = document["job"]
            if document["status"] in FINISHED and about["checksum"] == _checksum(document):
                outcome = _outcome(job, document, path, True)
                if _file_hash(proof := path.with_suffix(_PROOF)) == about.get(CERTIFICATE, ""):
                    outcome = replace(outcome, certificate=proof)
                is_due = job.needs_certificate and outcome.status != "failed"
                is_whole = outcome.certificate is not None or not is_due
                return outcome, is_whole and about["fingerprint"] == job.fingerprint
        except (KeyError, TypeError):
            pass
        return None, False

    def store(self, job: Job, result: dict[str, Any], options: dict[str, Any]) -> Outcome:
        """Write a job's file. A failure, such as a mistyped path, never replaces a result."""
        if result["status"] not in FINISHED and self.recall(job)[0] is not None:
            return _outcome(job, result, None, False)
        path = self.path_of(job)
        result = dict(result)
        proof = _store_certificate(job, result.pop(CERTIFICATE, None), path)
        about: dict[str, Any] = {
            "schema": SCHEMA,
            "name": job.name,
            "options": options,
            "polyopf": VERSION,
            "fingerprint": job.fingerprint,
            "checksum": _checksum(result),
        }
        if proof is not None:
            about[CERTIFICATE] = _file_hash(proof)
        write_whole(path, json.dumps({"job": about, **result}, allow_nan=False) + "\n")
        return replace(_outcome(job, result, path, False), certificate=proof)

    def summarize(self, outcomes: Iterable[Outcome]) -> None:
        """Write `summary.csv`, with a row for each outcome. A study's columns come last."""
        outcomes = list(outcomes)
        added = list(map(_study_cells, outcomes))
        columns = [*_COLUMNS, *dict.fromkeys(column for cells in added for column in cells)]
        rows = [
            vars(outcome)
            | cells
            | {
                "warnings": " | ".join(outcome.warnings),
                "file": outcome.path and f"jobs/{outcome.path.name}",
            }
            for outcome, cells in zip(outcomes, added, strict=True)
        ]
        cells = [[row.get(column) for column in columns] for row in rows]
        write_whole(self.summary, write_sheet([columns, *cells]))


def _store_certificate(job: Job, content: bytes | None, path: Path) -> Path | None:
    """Write a certificate and its case beside a job's file; without one, remove those of before."""
    proof = path.with_suffix(_PROOF)
    case = path.with_suffix(".m")
    if content is None:
        for stale in (proof, case):
            with suppress(OSError):
                stale.unlink()
        return None
    with warnings.catch_warnings(action="ignore"):  # that a bus 0 is saved as bus 1
        save_case(job.changed_network(), case)
    write_whole(proof, content)
    return proof


def _file_hash(path: Path) -> str | None:
    """The SHA-256 of a file; None if it cannot be read."""
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return None


def _study_cells(outcome: Outcome) -> dict[str, float | None]:
    """What a study adds to a job's row, by column."""
    cells: dict[str, float | None] = {}
    if outcome.upper_bound is not None:
        cells["upper_bound"] = outcome.upper_bound
    cells |= {f"value of {name}": value for name, value in outcome.variables.items()}
    return cells | {f"price of {name}": price for name, price in outcome.prices.items()}


def _document(path: Path) -> dict[str, Any]:
    """The JSON object in a file; empty if the file is missing or damaged."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def _checksum(document: dict[str, Any]) -> str:
    """The hash of a result, without what the batch added to it."""
    result = {key: value for key, value in document.items() if key != "job"}
    return hashlib.sha256(json.dumps(result, sort_keys=True).encode()).hexdigest()


def _outcome(job: Job, result: dict[str, Any], path: Path | None, resumed: bool) -> Outcome:
    """A job's row of the summary, from its result's JSON."""
    return Outcome(
        job.name,
        result["status"],
        result["message"],
        **{name: result.get(name) for name in _FIGURES},
        certified=result.get("certified", False),
        seconds=result.get("seconds", {}).get("total"),
        warnings=tuple(result.get("warnings", ())),
        path=path,
        resumed=resumed,
        upper_bound=result.get("upper_bound"),
        variables={each["name"]: each["value"] for each in result.get("variables", ())},
        prices={each["name"]: each["price"] for each in result.get("constraints", ())},
    )
