"""What a technique has gained and cost. Steps and the tree's plug-ins get their time by this."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Account:
    """The recent `gain` of a technique, in shares of a gap, and the recent `seconds` for that.

    `total` is all its seconds. All seconds are estimates, so that runs repeat.
    """

    gain: float = 0.0
    seconds: float = 0.0
    total: float = 0.0

    def add(self, gain: float, seconds: float, decay: float) -> None:
        """Enter a turn. What came before is multiplied by `decay`."""
        self.gain = decay * self.gain + gain
        self.seconds = decay * self.seconds + seconds
        self.total += seconds

    @property
    def rate(self) -> float:
        """The share of a gap that the technique has lately closed in a second."""
        return self.gain / self.seconds if self.seconds else 0.0


def share_closed(before: float, after: float) -> float:
    """The share of the gap `before` that is closed if `after` is left. A first finite gap is 1."""
    after = max(after, 0.0)
    return 1 - after / before if 0 < before < np.inf else float(after < before)
