"""Local solves with Ipopt, built from the same `Problem` as the relaxations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from polyopf.deadline import Deadline
from polyopf.model import Problem, Relation
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate
from polyopf.search.primal.derivatives import nlp_functions

# Ipopt refuses more equalities than variables, so then they become bands of this half-width.
_BAND = 1e-9

_SETTINGS = {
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
_FAR = {"mu_strategy": "adaptive"}
_MODES: dict[str, dict] = {
    "far": _FAR,
    # A small barrier keeps the iterates in the basin of a good starting point.
    "near": {"mu_init": 1e-4, "slack_bound_push": 1e-4, "slack_bound_frac": 1e-4},
    # A third faster, by trusting each linear solve. If it does not converge soon, "far" follows.
    "hasty": _FAR
    | {"fast_step_computation": "yes", "mumps_scaling": 0, "mumps_permuting_scaling": 0}
    | {"mumps_mem_percent": 30, "mu_oracle": "probing", "constr_mult_init_max": 0, "max_iter": 80},
}
_HASTY_FROM = 1000  # variables


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """Ipopt's last point, which may be infeasible, and its Lagrangian.

    That is `weights @ problem.polynomials` plus a constant, with squares and norms replaced by
    their tangents at the point.
    """

    point: np.ndarray
    weights: np.ndarray


class LocalSolver:
    """Ipopt for one problem. Redundant and matrix constraints are not imposed."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline = problem, deadline
        constraints = problem.constraints
        needed = ~constraints.redundant & (constraints.relation != Relation.MATRIX)
        first = 1 + problem.squares.count
        self._rows = np.append(np.arange(first), first + constraints.rows(np.flatnonzero(needed)))
        self._needed = replace(problem, constraints=constraints[needed])
        self._steps = Reformulation.plain(self._needed, rectangular=True)
        self._real = real = reformulate(self._needed, self._steps)
        self._linear, self._quadratic, equal = _outer_function(real)
        self._equal, self._solvers = equal, dict[str, ca.Function]()
        count = len(real.variables)
        self._nlp = nlp_functions(real.polynomials, count, self._linear, self._quadratic)
        self._watch = _Watch(count, len(equal), deadline)

    def solve(
        self, start: np.ndarray, near: bool, deadline: Deadline | None = None
    ) -> LocalSolution:
        """Descend from `start`; `near` says that it is close to a solution already."""
        self._watch.deadline = deadline or self._deadline
        x0 = self._steps.reformulated_point(self._needed, start).real
        band = _BAND * (self._equal.sum() >= len(x0)) * self._equal
        modes = ["near"] if near else ["hasty"] * (len(x0) >= _HASTY_FROM) + ["far"]
        for solver in map(self._solver, modes):
            result = solver(x0=x0, lbg=-band, ubg=np.where(self._equal, band, np.inf))
            if solver.stats()["success"] or self._watch.deadline.expired:
                break
        x, lam = result["x"].full().ravel(), np.append(1.0, result["lam_g"].full().ravel())
        weights = np.zeros(self._problem.polynomials.count)
        with np.errstate(all="ignore"):
            values = self._real.polynomials(x).real
            weights[self._rows] = self._linear.T @ lam + 2 * values * (self._quadratic.T @ lam)
        return LocalSolution(self._steps.original_point(self._needed, x), weights)

    def _solver(self, mode: str) -> ca.Function:
        if mode not in self._solvers:
            nlp, derivatives = self._nlp
            options: dict = {
                "ipopt": _SETTINGS | _MODES[mode],
                "iteration_callback": self._watch,
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
            }
            self._solvers[mode] = ca.nlpsol("local", "ipopt", nlp, options | derivatives)
        return self._solvers[mode]


def _outer_function(problem: Problem) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
    """`linear` and `quadratic` of `nlp_functions`, and which constraint rows are equalities."""
    constraints, first = problem.constraints, 1 + problem.squares.count
    stack, heads = constraints.polynomials, constraints.starts
    is_norm = constraints.relation == Relation.NORM
    varying = is_norm & (stack.degrees[heads] > 0)
    signs = np.flatnonzero(varying)  # p0^2 >= |p|^2 needs p0 >= 0 beside it
    shape = 1 + len(constraints) + len(signs), problem.polynomials.count
    plain = np.flatnonzero(~is_norm)
    row = np.concatenate([[0], 1 + plain, 1 + len(constraints) + np.arange(len(signs))])
    column = np.concatenate([[0], first + heads[plain], first + heads[signs]])
    linear = sparse.csr_array((np.ones(len(row)), (row, column)), shape)

    # Dividing by twice a constant limit keeps the row in the units of the norm.
    limit = np.where(varying, 0.5, stack.largest(np.abs(stack.coefficients))[heads])
    parts = constraints.rows(np.flatnonzero(is_norm))
    owner = constraints.owner[parts]
    factor = np.where(parts == heads[owner], 0.5, -0.5) / np.where(limit > 0, limit, 1e-6)[owner]
    row = np.concatenate([np.zeros(first - 1, int), 1 + owner])
    column = np.concatenate([np.arange(1, first), first + parts])
    quadratic = sparse.csr_array((np.append(np.ones(first - 1), factor), (row, column)), shape)
    return (
        linear,
        quadratic,
        np.append(constraints.relation == Relation.ZERO, np.zeros_like(signs, bool)),
    )


class _Watch(ca.Callback):
    """Stops Ipopt between iterations once the deadline has expired."""

    def __init__(self, variables: int, rows: int, deadline: Deadline) -> None:
        super().__init__()
        self.deadline = deadline
        self._sizes = {"x": variables, "lam_x": variables, "g": rows, "lam_g": rows, "f": 1}
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        size = self._sizes.get(ca.nlpsol_out(index))
        return ca.Sparsity(0, 0) if size is None else ca.Sparsity.dense(size)

    def eval(self, _: Sequence) -> list[int]:
        return [int(self.deadline.expired)]
