"""A Dask client: of a cluster started on this machine."""

import asyncio
import logging
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker

import dask.config
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from polyopf.workers.cluster import SINGLE_THREADED, environment_restored

_CLOSE_SECONDS = 0.1  # then a worker in the middle of a solve is killed
_NANNY_SECONDS = 60  # a killed worker is gone well within this
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ": SINGLE_THREADED,
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.worker-ttl": None,  # a solver may hold the interpreter for minutes
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's watch on itself takes time from the solvers, and no dashboard shows it.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


@contextmanager
def local_cluster(workers: int | None, jobs: int) -> Iterator[Client]:
    """One process a core unless `workers` says otherwise, reachable from this machine only."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        stack.enter_context(environment_restored())  # Dask sets variables for workers to inherit
        stack.enter_context(_main_module_hidden())
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with _interrupts_withheld():
            cluster = LocalCluster(
                n_workers=min(workers or CPU_COUNT, jobs),
                threads_per_worker=1,
                processes=True,
                memory_limit=0,  # a solve checks for itself what it can afford
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                local_directory=scratch,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            stack.callback(cluster.sync, _stop_workers, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


async def _stop_workers(cluster: LocalCluster) -> None:
    """Close the workers, and kill those that do not end at once.

    A nanny's own timeout stays long: if it passes before a killed worker is gone, as on a busy
    machine, the cluster waits for that nanny for ever.
    """
    nannies = list(cluster.workers.values())
    processes = []
    for pid in filter(None, (nanny.pid for nanny in nannies)):
        with suppress(psutil.Error):
            processes.append(psutil.Process(pid))
    closing = asyncio.gather(
        *(nanny.close(timeout=_NANNY_SECONDS) for nanny in nannies), return_exceptions=True
    )
    await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    await closing


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep workers from running the caller's script again.

    A new process imports its parent's main module, unless that is named `__main__` in its spec.
    """
    main = sys.modules["__main__"]
    spec = main.__spec__
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _interrupts_withheld() -> Iterator[None]:
    """Block Ctrl-C, which a terminal sends to workers too. Those started here keep it blocked."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would clear the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
