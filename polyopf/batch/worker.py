"""What runs on a worker. A job brings its network along, and its result goes back as plain data."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_limits

from polyopf import opf
from polyopf.batch.jobs import Job
from polyopf.errors import PolyopfError

VERSION = version("polyopf")

SINGLE_THREADED = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
"""The environment of a worker, since workers fill the cores. Libraries read it as they load."""

# Ipopt's linear solver keeps global state, and an existing cluster's workers may have threads.
_ONE_AT_A_TIME = threading.Lock()


def solve_job(job: Job, options: dict[str, Any], sender_version: str) -> dict[str, Any]:
    """The result as `OpfResult.to_dict` gives it, or a `failure`."""
    if sender_version != VERSION:
        return failure(f"the worker has polyopf {VERSION}; install {sender_version} on it")
    assert job.network is not None
    try:
        with _ONE_AT_A_TIME, environment_restored(), threadpool_limits(1):
            os.environ.update(SINGLE_THREADED)
            network = job.change(job.network) if job.change else job.network
            return opf.solve(network, **{"threads": 1} | options).to_dict()
    except PolyopfError as error:
        return failure(str(error), bad_input=True)
    except Exception as error:  # whatever one job raises, the others go on
        return failure(f"{type(error).__name__}: {error}")


@contextmanager
def environment_restored() -> Iterator[None]:
    """On leaving, put the process's environment variables back as they were."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


def failure(message: str, bad_input: bool = False) -> dict[str, Any]:
    """What stands in for the result of a job that did not run to its end."""
    return {"status": "bad_input" if bad_input else "error", "message": " ".join(message.split())}
