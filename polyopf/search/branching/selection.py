"""The order in which leaves are visited: least bound first, with dives for points."""

import heapq
from collections.abc import Callable, Iterable

import numpy as np

from polyopf.search.branching.visit import Plugins, Visit, cutoff
from polyopf.search.core import Search
from polyopf.search.tree import Node

# Once there is a point, dives take at most this share of the visits.
_DIVING_SHARE = 0.3


class Selection:
    """Visits leaves with some plug-ins. A dive follows the rounding of discrete variables."""

    def __init__(self, plugins: Plugins, listing: bool = False) -> None:
        self._plugins = plugins
        self._listing = listing
        self._dives = 0
        self._dive_path = ""
        """The path of the node that the last dive has reached."""

    def grow(self, search: Search, leaves: Iterable[Node], go_on: Callable[[], bool]) -> bool:
        """Visit some leaves and their descendants while `go_on()`. Say if none of them is open."""
        heap = [_entry(leaf) for leaf in leaves if not leaf.stuck]
        diving = next((entry[-1] for entry in heap if entry[-1].path == self._dive_path), None)
        heap = [entry for entry in heap if entry[-1] is not diving]
        heapq.heapify(heap)
        while diving or (heap and heap[0][0] < self._enough(search)):
            if search.deadline.expired or not go_on():
                return False
            node = diving or heapq.heappop(heap)[-1]
            visit = Visit(search, node, self._plugins, self._listing)
            visit.run()
            diving = self._dive(visit)
            for leaf in node.children or [node]:
                if leaf is not diving and not (leaf.stuck or visit.dropped):
                    heapq.heappush(heap, _entry(leaf))
        return True

    def _enough(self, search: Search) -> float:
        return cutoff(search) if self._listing else search.enough

    def _dive(self, visit: Visit) -> Node | None:
        """The child to visit at once, if any: the one with the rounded value of its variable."""
        search = visit.search
        node = visit.node
        going_on = node.path == self._dive_path or not self._dives
        self._dive_path = ""
        if self._listing or node.division is None or visit.point is None:
            return None
        share = _DIVING_SHARE if search.point is not None else 1.0
        variable = node.division.variable
        allowed = going_on or self._dives < share * search.tree.visits
        if not (allowed and node.box.given.discrete[variable]):
            return None
        value = visit.point[variable].real
        for child in node.children:
            box = child.box
            if not box.empty and box.lower[variable] - 0.5 <= value <= box.upper[variable] + 0.5:
                self._dives += 1
                self._dive_path = child.path
                return child
        return None


def _entry(node: Node) -> tuple[float, int, Node]:
    """A leaf's place in the queue. Of equal bounds the newest goes first; with none, the oldest."""
    bound = node.known_bound
    return bound, node.number if bound == -np.inf else -node.number, node
