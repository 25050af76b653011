"""Work on a Dask cluster that exists. Dask is imported only when one is used."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from polyopf.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

VERSION = version("polyopf")

SINGLE_THREADED = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
"""The environment of a worker, since workers fill the cores. Libraries read it as they load."""

_CONNECT_SECONDS = 10  # a scheduler that is up answers well within this
# Ipopt's linear solver keeps global state, and an existing cluster's workers may have threads.
_ONE_AT_A_TIME = threading.Lock()


def check_address(scheduler: object) -> None:
    """Refuse what cannot be the address of a scheduler."""
    if not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler must be an address like tcp://host:8786, not {scheduler!r}")


@contextmanager
def existing_cluster(address: str) -> Iterator[Client]:
    """A client of the scheduler at this address."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


@contextmanager
def alone_on_one_thread() -> Iterator[None]:
    """On a cluster's worker: wait for its other solves to end, and hold libraries to one thread."""
    with _ONE_AT_A_TIME, environment_restored(), threadpool_limits(1):
        os.environ.update(SINGLE_THREADED)
        yield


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
