"""The record of a cross-check, and the rules that give its verdict.

An answer counts only if our own measure of its `y` and `z` confirms it. A backend is a suspect if
that measure refutes what it claims, or if a more accurate answer contradicts it.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from polyopf.backends.judging import DIMACS_NAMES
from polyopf.conic import ConicStatus
from polyopf.model.tolerances import GAP_FLOOR

SCHEMA = "polyopf.crosscheck/1"

THRESHOLD = 1e-3
"""The largest error of a confirmed answer. Right ones by SCS and Clarabel have had 4e-4."""

_THRESHOLD_PER_TOLERANCE = 100  # each solver measures its tolerance in norms of its own
_RAYS = ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED


@dataclass(frozen=True)
class BackendRun:
    """One backend's row. `status` and `iterations` are its own word, and the rest is measured.

    `primal_value` is `c'y + offset`, `value` is `offset - b'z`, and `lower_bound` is what `z`
    proves of a polynomial problem. `dimacs` has the six errors of a solution, and `ray_error` that
    of a ray. `finding` is `confirmed`, `suspect` or `none`, and `message` says why.
    """

    name: str
    status: str
    lower_bound: float | None = None
    value: float | None = None
    primal_residual: float | None = None
    dual_residual: float | None = None
    seconds: float = 0.0
    iterations: int = 0
    message: str = ""
    primal_value: float | None = None
    dimacs: list[float] | None = None
    ray_error: float | None = None
    finding: str = "none"

    @property
    def error(self) -> float | None:
        """The largest DIMACS error, or that of the ray. None if there is neither."""
        return max(map(abs, self.dimacs)) if self.dimacs else self.ray_error


@dataclass(frozen=True)
class Crosscheck:
    """The `verdict` is `agree`, `disagree` or `inconclusive`, and `message` gives its reason.

    They `agree` if every backend's answer is confirmed, and disagree if there are `suspects`.
    `order` is None unless the program is a relaxation that the cross-check compiled.
    """

    order: int | None
    agree: bool
    backends: list[BackendRun]
    verdict: str = "inconclusive"
    suspects: list[str] = field(default_factory=list)
    message: str = ""
    threshold: float = THRESHOLD

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        return {"schema": SCHEMA, **asdict(self)}


def judge(runs: list[BackendRun], tolerance: float, order: int | None = None) -> Crosscheck:
    """The verdict on measured runs of one program, which were all asked for this tolerance."""
    threshold = max(THRESHOLD, _THRESHOLD_PER_TOLERANCE * tolerance)
    runs = [_judged_alone(run, threshold) for run in runs]
    confirmed = [run for run in runs if run.finding == "confirmed"]
    if confirmed:
        best = min(confirmed, key=lambda run: run.error or 0.0)
        runs = [_judged_beside(run, best, threshold) for run in runs]
    suspects = [run.name for run in runs if run.finding == "suspect"]
    silent = [run.name for run in runs if run.finding == "none"]
    if suspects:
        verdict = "disagree"
        message = f"the backends DO NOT agree: suspect {', '.join(suspects)}"
    elif silent:
        verdict = "inconclusive"
        message = f"the check is inconclusive: no confirmed answer from {', '.join(silent)}"
    else:
        verdict = "agree"
        message = "the backends agree" if len(runs) > 1 else "the one answer is confirmed"
    return Crosscheck(order, verdict == "agree", runs, verdict, suspects, message, threshold)


def _judged_alone(run: BackendRun, threshold: float) -> BackendRun:
    """The run with the finding that its own errors give."""
    if run.error is None:
        return _found(run, "none", "it gave no ray" if run.status in _RAYS else "")
    if run.error <= threshold:
        return _found(run, "confirmed")
    if run.dimacs is None:
        return _found(run, "suspect", f"its ray does not show that the program is {run.status}")
    worst = max(range(len(DIMACS_NAMES)), key=[abs(error) for error in run.dimacs].__getitem__)
    cause = f"{DIMACS_NAMES[worst]} is {run.error:.1e}"
    return _found(run, "suspect" if run.status == ConicStatus.SOLVED else "none", cause)


def _judged_beside(run: BackendRun, best: BackendRun, threshold: float) -> BackendRun:
    """The run with another finding, if the most accurate of the answers contradicts it."""
    if run.finding == "suspect":
        return run
    if run.status in _RAYS:  # a program can have rays of both kinds
        is_contradicted = best.status not in _RAYS
    else:
        is_contradicted = run.finding == "confirmed" and not _same_value(run, best, threshold)
    if not is_contradicted:
        return run
    is_claim = run.status in (ConicStatus.SOLVED, *_RAYS)
    answer = f"a ray ({best.status})" if best.value is None else f"the value {best.value:.8g}"
    return _found(run, "suspect" if is_claim else "none", f"{best.name} has {answer}")


def _same_value(one: BackendRun, other: BackendRun, threshold: float) -> bool:
    if one.value is None or other.value is None:
        return False
    size = max(abs(one.value), abs(other.value), GAP_FLOOR)
    return abs(one.value - other.value) <= threshold * size


def _found(run: BackendRun, finding: str, cause: str = "") -> BackendRun:
    message = "; ".join(filter(None, [run.message, cause]))
    return replace(run, finding=finding, message=message)
