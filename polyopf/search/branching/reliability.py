"""Reliability branching (Achterberg, Koch and Martin, 2005)."""

import numpy as np

from polyopf.search.branching.rules import fractionality, split_value, variable_scores
from polyopf.search.branching.visit import Plugin, Visit

# A variable's pseudo-costs are trusted after this many trials.
_RELIABLE_TRIALS = 4
# A node tries at most this many variables. A trial takes about a tenth of a node's time.
_MAX_TRIALS = 8
# Each side is taken to close at least this share of the gap. Where no trial shows more, the errors
# of the relaxation's terms decide.
_MIN_GAIN = 0.001
# Those errors enter the score with this power, so that they break ties and do little more.
_PRIOR_POWER = 0.3


class ReliabilityBranching(Plugin):
    """Splits the fractional variable whose two sides raise the bound most, by their product.

    The rises are tried out until a variable's averages, its pseudo-costs, are reliable.
    """

    def __init__(self, count: int) -> None:
        self._slopes = np.zeros((2, count))
        """Below and above: the rises for each unit of distance, summed over the trials."""
        self._trials = np.zeros(count)

    def run(self, visit: Visit) -> None:
        relaxed = visit.relaxed
        node = visit.node
        if relaxed is None or relaxed.point is None or relaxed.rise is None:
            return
        gap = min(visit.enough - node.bound, abs(node.bound) + relaxed.unit)
        fractional = np.flatnonzero(fractionality(node.box.given, relaxed))
        if len(fractional) < 2 or not 0 < gap < np.inf:
            return
        start = relaxed.warm_start()
        priors = variable_scores(visit, relaxed)[fractional] ** _PRIOR_POWER
        x = relaxed.point[fractional]
        ends = np.array([np.floor(x), np.ceil(x)])
        for k, j in enumerate(fractional.tolist()):
            ends[:, k] = node.box.given.pairs[j][:2] if j in node.box.given.pairs else ends[:, k]
        distances = np.abs(ends - x)
        trials = self._trials[fractional]
        mean = self._slopes.sum(axis=1, keepdims=True) / max(self._trials.sum(), 1)
        slopes = np.where(trials > 0, self._slopes[:, fractional] / np.maximum(trials, 1), mean)
        rises = slopes * distances

        def scores() -> np.ndarray:
            return priors * np.clip(rises / gap, _MIN_GAIN, 1).prod(axis=0)

        order = np.argsort(-scores(), kind="stable")
        for k in order[trials[order] < _RELIABLE_TRIALS][:_MAX_TRIALS].tolist():
            j = int(fractional[k])
            for above in (0, 1):
                rises[above, k] = np.clip(relaxed.rise(j, ends[above, k], bool(above)), 0, gap)
            self._slopes[:, j] += rises[:, k] / distances[:, k]
            self._trials[j] += 1
        best = int(fractional[scores().argmax()])
        visit.search.offer_split(node, best, split_value(visit, relaxed, best), start)
