"""Choose the variable to split, and where."""

import numpy as np

from polyopf.search.dual.spatial.linear import LinearRelaxation

# A split is this far from the relaxation's value toward the middle, and this far from either end.
_TO_MIDDLE, _FROM_END = 0.25, 0.1
_NARROWEST = 1e-8  # of a variable's size: a range that is not split again
_FARTHEST = 1e9  # nor is a half-line that starts so far out
_IDLE_WEIGHT = 1e-3  # a row without a multiplier counts for this share of the cost's scale
_WHOLE = 1e-6


class Brancher:
    """Scores what each variable's terms miss, and learns what that has been worth in the bound."""

    def __init__(self, count: int) -> None:
        self._gains, self._tries = np.zeros(count), np.zeros(count)

    def learn(self, variable: int, share: float) -> None:
        """A split on this variable closed a share of a child's gap."""
        self._gains[variable] += share
        self._tries[variable] += 1

    @np.errstate(all="ignore")
    def choose(self, linear: LinearRelaxation, y: np.ndarray | None) -> tuple[int, float] | None:
        """None if no range can be split. `y` has the relaxation's columns, if it found any."""
        box, frame, rows = linear.box, linear.frame, linear.rows
        lower, upper, count = box.lower, box.upper, len(box.lower)
        width, given = upper - lower, rows.given
        size = np.maximum(np.abs(lower), np.abs(upper))
        boxed = np.isfinite(width)
        wide = np.where(boxed, width > _NARROWEST * (size + 1e-2), abs(frame.centre) < _FARTHEST)
        t = np.full(count, 0.5) if y is None else y[1 : count + 1]
        x = np.clip(frame.centre + frame.scale * t, lower, upper)

        if y is None:
            scores = np.ones(count)
        else:
            scores = self._missed(linear, y)
            off = np.where(given.integer, np.abs(x - np.round(x)), 0)
            for j, (low, high, _) in given.pairs.items():
                off[j] = min(x[j] - low, high - x[j]) / (high - low)
            if (off > _WHOLE).any():
                scores = (off > _WHOLE) * (off + scores / (scores.max() or 1))
            mean = (self._gains.sum() + 0.1) / (self._tries.sum() + 1)
            scores = scores * (self._gains + mean) / (self._tries + 1)
        scores = scores * wide
        if y is None or box.bound == -np.inf or not scores.any():
            scores = self._blind(linear, wide, rows.curved | given.discrete, scores)
        if not scores.any():
            return None
        j = int(scores.argmax())
        if boxed[j]:
            place = (x[j] - lower[j]) / width[j]
            if not given.discrete[j] or abs(x[j] - round(x[j])) <= _WHOLE:
                place = np.clip(place + _TO_MIDDLE * (0.5 - place), _FROM_END, 1 - _FROM_END)
            value = lower[j] + width[j] * (0.5 if j in given.pairs else place)
        elif np.isinf(lower[j]) and np.isinf(upper[j]):
            value = 0.0
        else:
            value = frame.centre[j] + frame.scale[j] * float(np.clip(2 * t[j], 1, 8))
            value = value if lower[j] < value < upper[j] else 2 * x[j] + frame.scale[j]
        return j, float(np.floor(value) + 0.5 if given.integer[j] else value)

    def _missed(self, linear: LinearRelaxation, y: np.ndarray) -> np.ndarray:
        """A column counts by how far it is from its monomial, and by its weight in the rows."""
        rows, frame, count = linear.rows, linear.frame, len(self._gains)
        given = rows.given.rows.count
        owner, entry = rows.entries(np.arange(given))
        moduli = np.abs(frame.values[entry]) * (rows.column[entry] > 0)
        largest = np.zeros(given)
        np.maximum.at(largest, owner, moduli)
        weights = _IDLE_WEIGHT * linear.unit / (largest + 1e-100)
        known = linear.multipliers
        # A product's multiplier goes to its constraint.
        source = rows.factors[known.rows].max(axis=1, initial=0) - 1 - 2 * count
        weights += np.bincount(source[source >= 0], np.abs(known.weights[source >= 0]), given)
        weights[0] = 1
        t = np.append(y[1 : count + 1], 1.0)
        missed = np.minimum(np.abs(y - t[rows.words].prod(axis=1)), 1)
        missed *= np.bincount(rows.column[entry], moduli * weights[owner], len(y))
        inside = np.clip(t, 0, 1)
        shares = np.append((inside * (1 - inside) + 0.05)[:-1], 0)[rows.words]
        shares *= missed[:, None] / (shares.sum(axis=1, keepdims=True) + 1e-100)
        return np.bincount(rows.words.ravel() + 1, shares.ravel(), count + 1)[1:]

    def _blind(
        self, linear: LinearRelaxation, wide: np.ndarray, useful: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """With no bound to go by: lines, discrete variables, near half-lines, the widest range."""
        box, root = linear.box, linear.box.root
        lines = np.isinf(box.lower) & np.isinf(box.upper)
        halves = np.isinf(box.upper - box.lower) & wide & useful
        if box.bound == -np.inf and lines.any():
            return lines * (1.0 + useful)
        finite = linear.rows.given.discrete & wide & ~halves & ~lines
        if finite.any() and halves.any():
            return np.where(finite, box.upper - box.lower, 0)
        if halves.any():
            return halves / (1 + np.abs(linear.frame.centre))
        if box.bound == -np.inf and np.isinf(box.upper - box.lower).any():
            return 0 * scores
        first = np.fmin(root.upper - root.lower, np.abs(box.lower) + np.abs(box.upper) + 1e3)
        return np.nan_to_num((box.upper - box.lower) / first) * (wide & useful)
