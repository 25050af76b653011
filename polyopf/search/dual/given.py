"""The bounds that a front end has for next to nothing, such as that of the merit order."""

from polyopf.search.core import Round, Search
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node


def given_bounds(search: Search, node: Node, _: None) -> Job:
    """Check the task's certificates. Each name gets a round, with the best bound under it."""

    def run() -> None:
        best: dict[str, float] = {}
        for name, certificate in search.task.certificates():
            bound = search.offer_certificate(search.plain, certificate)
            best[name] = max(bound, best.get(name, bound))
        for name, bound in best.items():
            search.record(Round(name, bound))

    return Job(run, search.task.pass_seconds / 2)
