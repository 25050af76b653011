"""Give time to steps: in this process while they are short, and in workers where they are not."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polyopf import workers
from polyopf.deadline import Deadline
from polyopf.search.accounts import Account, share_closed
from polyopf.search.core import Change, Search, log
from polyopf.search.tree import Node

_QUICK = 1.0  # seconds; while another step has a round this short, the tree waits
# A step's record counts for this much less with each round, and its hope is this share of the gap.
_DECAY, _HOPE = 0.5, 0.05
# A worker that is told to stop gets this many passes over the problem to finish, and no more.
_GRACE_PASSES, _LONGEST_GRACE = 3.0, 5.0


@dataclass(frozen=True)
class Job:
    """One round of a step, estimated to take `seconds`, and given a `share` of the time left.

    `run` makes offers to the search, and returns what the step wants to remember at this node;
    None retires it there. If its worker dies or is ended, `if_ended` is remembered. One that
    is `due` goes before the other `rounds`, whatever they promise. A `parallel` one takes all the
    threads that are idle when it starts. Its gain shows in the search's bound, unless it has its
    own `bound`. A step's first round is expected to close the share `prospect` of the gap; a
    finite one is also its hope for later rounds.
    """

    run: Callable[[], Any]
    seconds: float
    share: float = 1.0
    if_ended: Any = None
    due: bool = False
    parallel: bool = False
    bound: Callable[[], float] | None = None
    prospect: float = np.inf


Step = Callable[[Search, Node, Any], Job | None]
"""Given a node and its own memory there, None at first: its next job, or None for "not now"."""


@dataclass(frozen=True)
class Strategy:
    """Which steps run, until the gap closes, the time is up or none has a job."""

    first: tuple[Step, ...] = ()
    """These go in their order, whenever they have a job."""

    rounds: tuple[Step, ...] = ()
    """While those have none, these share the time by the gap that they close in a second."""

    branching: tuple[Step, ...] = ()
    """These work on the leaves of the tree, and join the `rounds` once those are slow."""

    last: tuple[Step, ...] = ()
    """These run at the end, one after the other, whether the gap is closed or not."""


def run(search: Search, strategy: Strategy, reserve: float = 0.0) -> str | None:
    """Follow a strategy, keeping `reserve` seconds for its last steps. Say what cut it short."""
    whole = search.deadline
    with workers.pool(), closing(_Scheduler(search)) as scheduler:
        scheduler.work(strategy, whole.leaving(reserve) if reserve else whole)
        stopped = search.stop_reason
        search.deadline = whole
        for step in strategy.last:
            scheduler.finish(step)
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


def _promise(account: Account, job: Job) -> float:
    if job.due:
        return np.inf
    if not account.total:
        return job.prospect / job.seconds if job.seconds else np.inf
    hope = job.prospect if job.prospect < np.inf else _HOPE
    return account.gain / (account.seconds + job.seconds) + hope / (account.total + job.seconds)


@dataclass(frozen=True, eq=False)
class _Turn:
    step: Step
    node: Node
    job: Job
    rivals: int = 0
    threads: int = 1


class _Scheduler:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._running: dict[workers.Worker, _Turn] = {}
        self._accounts: dict[Step, Account] = defaultdict(Account)
        self._changed = True
        self._closer: workers.Worker | None = None

    def work(self, strategy: Strategy, deadline: Deadline) -> None:
        search = self._search
        search.deadline = deadline
        while not search.done:
            ready = self._changed and self._busy < search.threads
            if turn := self._next(strategy) if ready else None:
                self._start(turn)
            elif self._running:
                self._changed = False
                self._attend()
            else:
                break
        # Workers that are stopped may yet hand over a bound, and the one that closed the gap has
        # its round to record.
        while self._running and not search.closed:
            self._attend()
        while self._closer in self._running:
            self._attend()
        self._end_workers()

    def finish(self, step: Step) -> None:
        search = self._search
        while not search.deadline.expired and (turn := self._ask(step, search.root)):
            self._start(turn)
            while self._running:
                self._attend()

    def close(self) -> None:
        self._end_workers()

    @property
    def _busy(self) -> int:
        return sum(turn.threads for turn in self._running.values())

    def _next(self, strategy: Strategy) -> _Turn | None:
        search, running = self._search, self._running.values()
        for step in strategy.first:
            if turn := self._ask(step, search.root):
                return turn
        if any(turn.step in strategy.first for turn in running):
            return None
        turns = [turn for step in strategy.rounds if (turn := self._ask(step, search.root))]
        rounds = [*turns, *(turn for turn in running if turn.step in strategy.rounds)]
        if all(turn.job.seconds > _QUICK for turn in rounds):
            taken = {turn.node.path for turn in running if turn.step in strategy.branching}
            leaf = search.root.lowest(search.enough, taken) if strategy.branching else None
            if leaf is not None:
                node = leaf if search.threads > 1 else search.root
                turns += [turn for step in strategy.branching if (turn := self._ask(step, node))]
        # A thread waits for the next round of a parallel step that promises more than the others.
        waiting = [turn for turn in running if turn.job.parallel]
        best = max(
            turns + waiting, key=lambda t: _promise(self._accounts[t.step], t.job), default=None
        )
        return None if best is None or best in waiting else replace(best, rivals=len(turns) - 1)

    def _ask(self, step: Step, node: Node) -> _Turn | None:
        retired = step in node.memory and node.memory[step] is None
        if retired or any((t.step, t.node) == (step, node) for t in self._running.values()):
            return None
        job = step(self._search, node, node.memory.get(step))
        return _Turn(step, node, job) if job else None

    def _start(self, turn: _Turn) -> None:
        search, job = self._search, turn.job
        deadline = search.deadline.within(job.share * search.deadline.remaining)
        idle = max(search.threads - self._busy, 1)
        if job.seconds < workers.SHORT or not workers.ENABLED:
            self._settle(turn, *_run_job(search, job, deadline, idle))
            if self._running:
                self._attend(wait=False)
            return
        threads = idle if job.parallel else max(idle - turn.rivals, 1)

        def receive(change: Change) -> None:
            was_closed = search.closed
            self._changed = True
            search.commit(change)
            if search.closed and not was_closed:
                self._closer = worker

        grace = min(workers.GRACE + _GRACE_PASSES * search.task.pass_seconds, _LONGEST_GRACE)
        serve = partial(_run_job, search, job, deadline, threads)
        worker = workers.Worker(serve, receive, deadline, grace)
        self._running[worker] = replace(turn, threads=threads if job.parallel else 1)

    def _attend(self, wait: bool = True) -> None:
        workers.attend(self._running, wait)
        for worker in [worker for worker in self._running if worker.done]:
            turn = self._running.pop(worker)
            if worker.failure and not self._search.deadline.expired:
                self._search.note(obstacle=f"a step was ended: {worker.failure}")
                log.info("%s", self._search.findings.obstacle)
            self._settle(turn, *(worker.result or (turn.job.if_ended, 0.0, turn.job.seconds)))

    def _settle(self, turn: _Turn, memory: Any, gain: float, work: float) -> None:
        turn.node.memory[turn.step] = memory
        self._accounts[turn.step].add(gain, max(work, self._search.task.pass_seconds), _DECAY)
        self._changed = True

    def _end_workers(self) -> None:
        while self._running:
            self._running.popitem()[0].end()
