"""The lines of progress: where a search stands after each step, and what that step did."""

import logging
import re
from math import inf, isfinite

from polyopf import wording
from polyopf.model.tolerances import relative_gap
from polyopf.search.store import Round
from polyopf.search.task import Task

log = logging.getLogger("polyopf")


def show_standing(task: Task, step: str, cost: float, bound: float) -> None:
    """Log the best cost and the best bound so far and their gap, under the name of a step."""
    name = "cost" if task.sign > 0 else "value"
    if cost == inf and bound == inf:
        figures = ["proven infeasible"]
    else:
        figures = [
            f"{name} {task.sign * cost:.8g}" if cost < inf else "no feasible point yet",
            f"bound {task.sign * min(bound, cost):.8g}" if bound > -inf else "no bound yet",
        ]
    if cost < inf and bound > -inf:
        figures.append(f"gap {wording.distance(relative_gap(cost, min(bound, cost)), cost)}")
    variant = f" ({task.variant})" if task.variant else ""
    log.info("%s%s: %s", step, variant, ", ".join(figures))


def show_round(task: Task, round_: Round, cost: float, bound: float) -> None:
    """Log where the search stands after a round and, as a detail, what the round itself proved."""
    technique = re.split(", | of ", round_.step)[0]
    show_standing(task, technique, cost, bound)
    if isfinite(round_.bound):
        proven = f"a bound of {task.sign * round_.bound:.8g}"
    else:
        proven = "infeasibility" if round_.bound > 0 else "nothing"
    raised = f", {len(round_.raised)} raised" if round_.raised else ""
    log.log(wording.VERBOSE, "  %s%s: proves %s", round_.step, raised, proven)
