"""Feed jobs to a cluster and take their results as they end, whatever happens to its workers."""

import logging
import queue
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker

from polyopf.batch.jobs import Job
from polyopf.batch.worker import failure, solve_job
from polyopf.deadline import Deadline
from polyopf.workers.cluster import VERSION

# One running and one waiting: no worker idles, and the scheduler holds few networks.
_JOBS_PER_WORKER = 2
_POLL_SECONDS = 0.2  # how soon Ctrl-C is noticed
_WORKER_COUNT_SECONDS = 2.0  # how soon a new worker is given jobs

log = logging.getLogger("polyopf")


def results(
    client: Client, jobs: list[Job], options: dict[str, Any], deadline: Deadline
) -> Iterator[tuple[Job, dict[str, Any]]]:
    """Each job with its result, until the deadline. `ConnectionError` if the scheduler is lost.

    Dask reruns the jobs of a dead worker, but gives up on all that were on it when that repeats.
    Those are run once more, each alone, so that only the one that kills workers is lost.
    """
    waiting = deque(jobs)
    suspects = deque[Job]()
    running: dict[Future, Job] = {}
    ended = queue.SimpleQueue[Future]()
    worker_counts = _worker_counts(client)
    alone = False
    try:
        while waiting or running or suspects:
            if not (waiting or running):
                waiting.append(suspects.popleft())
                alone = True
            capacity = _JOBS_PER_WORKER * max(next(worker_counts), 1)
            while waiting and len(running) < capacity and not deadline.expired:
                job = waiting.popleft()
                future = client.submit(solve_job, job, options, VERSION, pure=False)
                running[future] = job
                future.add_done_callback(ended.put)
            try:
                future = ended.get(timeout=0 if deadline.expired else _POLL_SECONDS)
            except queue.Empty:
                if deadline.expired:
                    return
                continue
            job = running.pop(future)
            result = _result(future)
            if result is not None:
                yield job, result
            elif alone:
                yield job, failure("its worker died each time it ran; it may need more memory")
            else:
                suspects.append(job)
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise ConnectionError("the scheduler was lost") from error
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


def _result(future: Future) -> dict[str, Any] | None:
    """A job's result or failure, or None if its worker died."""
    try:
        return future.result()
    except KilledWorker:
        return None
    except (CancelledError, OSError):
        raise
    except Exception as error:  # from Dask: the job itself returns its errors
        return failure(f"the cluster could not run it: {error}")
    finally:
        future.release()


def _worker_counts(client: Client) -> Iterator[int]:
    """Yield the number of workers, which is asked for now and then. Log a lasting lack of them."""
    counts = [1, 1]
    while True:
        counts = [*counts[-2:], len(client.nthreads())]
        if counts[0] and not any(counts[1:]):
            log.warning("the cluster has no workers; waiting for one")
        stale = time.monotonic() + _WORKER_COUNT_SECONDS
        while time.monotonic() < stale:
            yield counts[-1]
