"""Ipopt through CasADi. This module is slow to import, and its objects cannot be pickled."""

import time
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Problem
from polyopf.search.primal.derivatives import nlp_functions
from polyopf.search.primal.nlp import LARGE_VARIABLES, Nlp
from polyopf.search.task import LocalSolution
from polyopf.workers import watchdog

# Ipopt refuses more equalities than variables, so then they become bands of this half-width.
_BAND = 1e-9
# An iteration has stalled when it takes both this many times the average one, and these seconds.
_STALL_RATIO = 50.0
_STALL_SECONDS = 10.0

_SETTINGS = {
    "option_file_name": "",  # or Ipopt obeys any ipopt.opt in the working folder
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,  # a point outside its limits could undercut a true bound
    "max_iter": 500,
    "mumps_pivot_order": 0,  # minimum degree is the quickest on network-like matrices
}
# A small barrier keeps the iterates in the basin of a good starting point.
_NEAR = {"mu_init": 1e-4} | {
    f"{slack}bound_{how}": 1e-4 for slack in ("", "slack_") for how in ("push", "frac")
}
_FAR = {"mu_strategy": "adaptive"}
# Under a small first barrier, the iterates of a congested network jam against its limits.
_FAR_AND_LARGE = {"mu_init": 1e3, "barrier_tol_factor": 100.0, "constr_mult_init_max": 0}
# A third faster, by trusting each linear solve.
_QUICK = {
    "fast_step_computation": "yes",
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "tol": 1e-8,
    "max_iter": 300,
}
# From a like problem's solution and multipliers. On IEEE cases with loads that vary by 20%, this
# takes 4 to 17 iterations, and 3 to 5 more with a first barrier of 1e-2.
_RESUMED = _QUICK | {"warm_start_init_point": "yes", "mu_init": 1e-6, "max_iter": 60}

ca.has_nlpsol("ipopt")  # loads it now, and so not again in each worker


class Nlpsol:
    """CasADi's solvers for one program. If `careful`, they take no short cut on a large one."""

    def __init__(self, nlp: Nlp, polar: bool, careful: bool, iterations: int | None = None) -> None:
        self._nlp = nlp
        self._functions = nlp_functions(nlp.stack, nlp.count, nlp.linear, nlp.quadratic)
        self._watch = _Watch(nlp.count, nlp.linear.shape[0] - 1)
        self._solvers: dict[str, ca.Function] = {}
        self._last: dict[str, Any] = {}
        large = nlp.count >= LARGE_VARIABLES
        # On a large one, the adaptive barrier can keep one factorization pivoting for minutes.
        self._far = _FAR_AND_LARGE if large or polar else _FAR
        self._quick = _QUICK if large and not careful else {}
        self._limit = {} if iterations is None else {"max_iter": iterations}

    def __call__(self, start: np.ndarray, near: bool, deadline: Deadline) -> LocalSolution:
        initial = {"x0": self._nlp.coordinates(start)}
        end = self._solve(self._nlp, "near" if near else "far", initial, deadline)
        return end or LocalSolution(start)

    def resume(self, problem: Problem, deadline: Deadline) -> LocalSolution | None:
        """Solve a problem with other constants, from the last solution and its multipliers.

        None if there is no such solution, or if the problem differs in more.
        """
        nlp = self._nlp.with_constants(problem) if self._last else None
        return self._solve(nlp, "resumed", self._last, deadline) if nlp else None

    def _solve(
        self, nlp: Nlp, kind: str, initial: dict[str, Any], deadline: Deadline
    ) -> LocalSolution | None:
        """Run Ipopt from CasADi's `initial` values. None if the program's limits cross."""
        count = nlp.count
        x0 = initial["x0"]
        lower, upper = nlp.limits(x0)
        if not (lower <= upper).all():
            return None
        equal = lower == upper
        if equal.sum() >= count:
            band = _BAND * np.maximum(np.abs(lower), 1)
            lower, upper = np.where(equal, [lower - band, upper + band], [lower, upper])
        solver = self._solver(kind)
        self._watch.begin(deadline)
        try:
            end = solver(
                **initial,
                lbx=lower[:count],
                ubx=upper[:count],
                lbg=lower[count:],
                ubg=upper[count:],
            )
        finally:
            watchdog(0)
        x = end["x"].full().ravel()
        stats = solver.stats()
        if stats["success"]:
            self._last = {"x0": x, "lam_x0": end["lam_x"], "lam_g0": end["lam_g"]}
        with np.errstate(all="ignore"):
            weights = nlp.weights(x0, x, np.append(end["lam_x"].full(), end["lam_g"].full()))
        usable = weights if np.isfinite(weights).all() else None
        return LocalSolution(nlp.point(x), usable, stats["success"], stats.get("iter_count", 0))

    def _solver(self, kind: str) -> ca.Function:
        """Ipopt with the settings for a `kind` of start: near a solution, far, or resumed."""
        if kind not in self._solvers:
            start = {"near": _NEAR, "far": self._far, "resumed": _RESUMED}[kind]
            nlp, derivatives = self._functions
            options: dict = {
                "ipopt": _SETTINGS | self._quick | start | self._limit,
                "iteration_callback": self._watch,
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
            }
            self._solvers[kind] = ca.nlpsol("local", "ipopt", nlp, options | derivatives)
        return self._solvers[kind]


class _Watch(ca.Callback):
    """Between iterations: stops Ipopt at the deadline, and tells a worker that it is alive."""

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__()
        self._sizes = {"x": variables, "lam_x": variables, "g": rows, "lam_g": rows, "f": 1}
        self.construct("watch", {})

    def begin(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._times = [time.monotonic()]

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        size = self._sizes.get(ca.nlpsol_out(index))
        return ca.Sparsity(0, 0) if size is None else ca.Sparsity.dense(size)

    def eval(self, _: Sequence) -> list[int]:
        times = self._times
        times.append(time.monotonic())
        usual = (times[-1] - times[0]) / (len(times) - 1)
        watchdog(max(_STALL_RATIO * usual, _STALL_SECONDS))
        return [int(self._deadline.remaining <= usual or self._deadline.expired)]
