import time

import psutil
from distributed import Status
from distributed.process import AsyncProcess

from polyopf.batch import cluster


def test_a_busy_worker_that_is_slow_to_be_joined_is_closed(monkeypatch):
    join = AsyncProcess.join
    stop = cluster._stop_workers
    statuses = []

    async def slow_join(process, timeout=None):
        if timeout is not None and timeout < 1:
            raise TimeoutError
        await join(process, timeout)

    async def noted_stop(local):
        nannies = list(local.workers.values())
        await stop(local)
        for nanny in nannies:
            statuses.append(nanny.status)
            nanny.status = Status.closed  # so that a failure does not hang the test

    monkeypatch.setattr(AsyncProcess, "join", slow_join)
    monkeypatch.setattr(cluster, "_stop_workers", noted_stop)
    with cluster.local_cluster(1, 1) as client:
        worker = client.cluster.workers[0].pid
        running = client.submit(time.sleep, 1000)
        assert not running.done()
    assert statuses == [Status.closed]
    assert not psutil.pid_exists(worker)
