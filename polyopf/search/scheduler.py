"""Give time to steps: in this process while they are short, and in workers where they are not."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polyopf import workers
from polyopf.deadline import Deadline
from polyopf.search.accounts import share_closed
from polyopf.search.core import Change, Search, log
from polyopf.search.tree import Node

# While one of the `rounds` has a job of at most these seconds, the `late` steps wait.
_QUICK_SECONDS = 1.0
# What a step has gained counts for this much less after each of its rounds.
_DECAY = 0.5
# A worker that is told to stop gets this many passes over the problem to check its last iterate,
# and at most these seconds.
_GRACE_PASSES = 3.0
_MAX_GRACE_SECONDS = 5.0


@dataclass(frozen=True)
class Job:
    """One round of a step."""

    run: Callable[[], Any]
    """Makes offers, and returns what the step will remember at this node. None retires it there."""

    seconds: float
    """An estimate. A long job runs in a worker, and so must survive pickling."""

    share: float = 1.0
    """Its deadline is this share of the time left."""

    if_ended: Any = None
    """What the step will remember if its worker dies or is ended."""

    expected_gain: float = 0.05
    """The share of the gap that the step is expected to close, whatever it has shown so far."""

    urgent: bool = False
    """It goes before the other `rounds`, whatever they are expected to gain."""

    parallel: bool = False
    """It takes all the threads that are idle, for `side_by_side`."""

    bound: Callable[[], float] | None = None
    """The bound by which its gain is measured, if that is not the search's."""


Step = Callable[[Search, Node, Any], Job | None]
"""Given a node and its own memory there, None at first: its next job, or None for "not now"."""


@dataclass(frozen=True)
class Strategy:
    """Which steps run, until the gap closes, the time is up or none has a job."""

    first: tuple[Step, ...] = ()
    """These go in their order, whenever they have a job."""

    rounds: tuple[Step, ...] = ()
    """While those have none, these share the time by the gap that they close in a second."""

    late: tuple[Step, ...] = ()
    """These join the `rounds` once those are slow."""

    on_stuck_leaf: tuple[Step, ...] = ()
    """These join too. They work on the weakest leaf that no split would help, not on the root."""

    last: tuple[Step, ...] = ()
    """These run at the end, one after the other, whether the gap is closed or not."""


def run(search: Search, strategy: Strategy, reserve: float = 0.0) -> str | None:
    """Follow a strategy, keeping `reserve` seconds for its last steps. Say what cut it short."""
    whole = search.deadline
    with workers.pool(), closing(_Scheduler(search, strategy)) as scheduler:
        search.deadline = whole.leaving(reserve) if reserve else whole
        scheduler.work()
        stopped = search.stop_reason
        search.deadline = whole
        was_closed = search.closed
        for step in strategy.last:
            scheduler.finish(step)
        if was_closed and not search.done:  # a last step has dropped the point that closed the gap
            scheduler.work()
            stopped = search.stop_reason
    return stopped or whole.reason


def side_by_side(search: Search, work: Callable[[list], None], items: list) -> None:
    """Within a job: share out some items over the job's threads. `work` makes offers."""
    count = min(search.job_threads if workers.ENABLED else 1, len(items))
    if count < 2:
        return work(items)
    with ExitStack() as stack:
        running = []
        for k in range(count):
            job = Job(partial(work, items[k::count]), 0.0)
            serve = partial(_run_job, search, job, search.deadline, 1)
            running.append(workers.Worker(serve, search.commit, search.deadline))
            stack.callback(running[-1].end)
        while not all(worker.done for worker in running):
            workers.attend(running)


def _run_job(
    search: Search, job: Job, deadline: Deadline, threads: int, send: workers.Send | None = None
) -> tuple[Any, float, float]:
    """Run a job, here or in a worker. Return its memory, its share of the gap, and its work."""
    bound = job.bound or (lambda: search.bound)
    gap = search.value - bound()
    work = search.work
    outer = search.deadline, search.job_threads
    search.deadline = deadline
    search.job_threads = threads
    search.send = send or search.send
    try:
        memory = job.run()
    finally:
        search.deadline, search.job_threads = outer
    return memory, share_closed(gap, search.value - bound()), search.work - work


@dataclass(frozen=True, eq=False)
class _Turn:
    """A step's job at a node. When it was chosen, `rivals` others were ready too."""

    step: Step
    node: Node
    job: Job
    rivals: int = 0
    threads: int = 1


class _Scheduler:
    """Runs one strategy. It alone holds the steps' memories, and gives each only its own."""

    def __init__(self, search: Search, strategy: Strategy) -> None:
        self._search = search
        self._strategy = strategy
        self._memories: dict[tuple[Step, Node], Any] = {}
        self._running: dict[workers.Worker, _Turn] = {}
        self._changed = True
        """Whether the search has changed since the steps last had no job."""
        self._closer: workers.Worker | None = None
        """The worker whose offer closed the gap."""

    def work(self) -> None:
        """Run all but the last steps."""
        search = self._search
        self._changed = True
        while not search.done:
            ready = self._changed and self._busy < search.threads
            if turn := self._next() if ready else None:
                self._start(turn)
            elif self._running:
                self._changed = False
                self._attend()
            else:
                break
        # Workers that are stopped may yet hand over a bound, and the one that closed the gap has
        # its round to record.
        while (self._running and not search.closed) or self._closer in self._running:
            self._attend()
        self.close()

    def finish(self, step: Step) -> None:
        """Run a step alone, for as long as it has a job."""
        while not self._search.deadline.expired and (turns := self._ask([step], self._search.root)):
            self._start(turns[0])
            while self._running:
                self._attend()

    def close(self) -> None:
        """End the workers that still run."""
        while self._running:
            self._running.popitem()[0].end()

    @property
    def _busy(self) -> int:
        return sum(turn.threads for turn in self._running.values())

    def _next(self) -> _Turn | None:
        """The job to start now, if any."""
        search = self._search
        strategy = self._strategy
        running = list(self._running.values())
        for step in strategy.first:
            if turns := self._ask([step], search.root):
                return turns[0]
        if any(turn.step in strategy.first for turn in running):
            return None
        turns = self._ask(strategy.rounds, search.root)
        rounds = turns + [turn for turn in running if turn.step in strategy.rounds]
        if all(turn.job.seconds > _QUICK_SECONDS for turn in rounds):
            turns += self._ask(strategy.late, search.root)
        if strategy.on_stuck_leaf and (leaf := search.tree.weakest_stuck_leaf(search.enough)):
            turns += self._ask(strategy.on_stuck_leaf, leaf)
        # A thread waits for the next round of a parallel step that gains more than the others.
        parallel = [turn for turn in running if turn.job.parallel]
        best = max(turns + parallel, key=self._expected_rate, default=None)
        return None if best is None or best in parallel else replace(best, rivals=len(turns) - 1)

    def _expected_rate(self, turn: _Turn) -> float:
        """The share of the gap that a job should close in a second.

        That is what its step has lately closed, and its `expected_gain` over all its time. So a
        step that gains nothing is tried ever less often, but never given up.
        """
        job = turn.job
        account = self._search.accounts[turn.step]
        if job.urgent or not account.total + job.seconds:
            return np.inf
        shown = account.gain / (account.seconds + job.seconds)
        return shown + job.expected_gain / (account.total + job.seconds)

    def _ask(self, steps: tuple[Step, ...] | list[Step], node: Node) -> list[_Turn]:
        """The jobs that some steps have at a node, unless they are retired or running there."""
        running = {(turn.step, turn.node) for turn in self._running.values()}
        turns = []
        for step in steps:
            memory = self._memories.get((step, node))
            retired = memory is None and (step, node) in self._memories
            if not (retired or (step, node) in running) and (
                job := step(self._search, node, memory)
            ):
                turns.append(_Turn(step, node, job))
        return turns

    def _start(self, turn: _Turn) -> None:
        search = self._search
        job = turn.job
        deadline = search.deadline.within(job.share * search.deadline.remaining)
        idle = max(search.threads - self._busy, 1)
        if job.seconds < workers.SHORT or not workers.ENABLED:
            self._settle(turn, *_run_job(search, job, deadline, idle))
            if self._running:
                self._attend(wait=False)
            return

        def receive(change: Change) -> None:
            was_closed = search.closed
            self._changed = True
            search.commit(change)
            if search.closed and not was_closed:
                self._closer = worker

        # A conic solve may use the threads that no other job is ready for, but does not hold them.
        threads = idle if job.parallel else max(idle - turn.rivals, 1)
        grace = min(workers.GRACE + _GRACE_PASSES * search.task.pass_seconds, _MAX_GRACE_SECONDS)
        serve = partial(_run_job, search, job, deadline, threads)
        worker = workers.Worker(serve, receive, deadline, grace)
        self._running[worker] = replace(turn, threads=threads if job.parallel else 1)

    def _attend(self, wait: bool = True) -> None:
        """Take what the workers have sent, and settle the jobs that have ended."""
        workers.attend(self._running, wait)
        for worker in [worker for worker in self._running if worker.done]:
            turn = self._running.pop(worker)
            if worker.failure and not self._search.deadline.expired:
                self._search.note(obstacle=f"a step was ended: {worker.failure}")
                log.info("%s", self._search.findings.obstacle)
            self._settle(turn, *(worker.result or (turn.job.if_ended, 0.0, turn.job.seconds)))

    def _settle(self, turn: _Turn, memory: Any, gain: float, work: float) -> None:
        search = self._search
        self._memories[turn.step, turn.node] = memory
        search.accounts[turn.step].add(gain, max(work, search.task.pass_seconds), _DECAY)
        self._changed = True
