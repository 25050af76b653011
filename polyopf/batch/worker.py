"""What runs on a worker. A job brings its network along, and its result goes back as plain data."""

from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from polyopf import opf
from polyopf.batch.jobs import Job
from polyopf.errors import PolyopfError
from polyopf.opf.series.solving import Series
from polyopf.options import MOVING, OpfOptions
from polyopf.workers.cluster import VERSION, alone_on_one_thread

CERTIFICATE = "certificate"

_NOT_IN_THE_CASE = (
    "the .m file beside the certificate does not tell what may move: verify it against the source"
)


def solve_job(job: Job, options: dict[str, Any], sender_version: str) -> dict[str, Any]:
    """The result as `OpfResult.to_dict` gives it, or a `failure`.

    If the job needs a certificate, the result has that file's bytes under `CERTIFICATE`.
    """
    if sender_version != VERSION:
        return failure(f"the worker has polyopf {VERSION}; install {sender_version} on it")
    try:
        with alone_on_one_thread():
            result = _solved(job, {"threads": 1} | options)
            document = result.to_dict()
            if job.needs_certificate and result.status != "failed":
                try:
                    document[CERTIFICATE] = _certificate(result)
                    if _needs_source(result):
                        document["warnings"].append(_NOT_IN_THE_CASE)
                except PolyopfError as error:  # the result stands without it
                    document["warnings"].append(f"there is no certificate: {error}")
            return document
    except PolyopfError as error:
        return failure(str(error), bad_input=True)
    except Exception as error:  # whatever one job raises, the others go on
        return failure(f"{type(error).__name__}: {error}")


def _solved(job: Job, options: dict[str, Any]) -> opf.OpfResult:
    """Scenarios and outages share their set-up with this worker's earlier ones."""
    if job.study is not None:
        stated = {
            name: options[name] for name in ("objective", "dclines", *MOVING) if name in options
        }
        return opf.Model(job.changed_network(), study=job.study, **stated).solve(**options)
    if job.change is None:
        return opf.solve(job.network, **options)
    series = _series(OpfOptions.of(options))
    return series.solve(series.grid(job.changed_network()))


@lru_cache(maxsize=1)
def _series(options: OpfOptions) -> Series:
    return Series(options)


def _needs_source(result: opf.OpfResult) -> bool:
    """Whether the options read what may move from data that a MATPOWER file does not hold."""
    options = result.options
    if (origin := result.network.origin) is None:
        return False
    return bool(
        options.reconfigure
        or (options.commit and origin.is_net)
        or (options.controls and origin.devices)
    )


def _certificate(result: opf.OpfResult) -> bytes:
    """The content of a result's certificate. A worker may share no disk with the batch."""
    with TemporaryDirectory() as folder:
        result.save_certificate(path := Path(folder, "certificate"))
        return path.read_bytes()


def failure(message: str, bad_input: bool = False) -> dict[str, Any]:
    """What stands in for the result of a job that did not run to its end."""
    return {"status": "bad_input" if bad_input else "error", "message": " ".join(message.split())}
