"""Choose the sets of variables that get moment matrices, and the order of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from polyopf.compiler.chordal import maximal_cliques
from polyopf.compiler.plan import Plan
from polyopf.model import Kind, Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets


@dataclass(frozen=True, eq=False)
class Cliques:
    """The sets of variables with moment matrices. `members` has shape (cliques, variables).

    The first `chordal` cliques cover the problem, and each meets the earlier ones inside a single
    one, unless the plan asks for `pairs`. The rest are subsets of those, at a higher `order`.
    """

    members: sparse.csr_array
    order: np.ndarray
    chordal: int

    def variables(self, clique: int) -> np.ndarray:
        """The numbers of one clique's variables, ascending."""
        return self.members.indices[self.members.indptr[clique] : self.members.indptr[clique + 1]]


def one_sided_degrees(monomials: np.ndarray) -> np.ndarray:
    """`max(|a|, |b|)` for each monomial `z^a conj(z)^b`. Real variables do not count."""
    complex_letters = np.count_nonzero(letters.is_complex(monomials), axis=1)
    return (complex_letters + np.abs(mono.charges(monomials))) // 2


def term_orders(monomials: np.ndarray, plan: Plan) -> np.ndarray:
    """The least order at which each monomial is an entry of a moment matrix."""
    order = (mono.degrees(monomials) + 1) // 2
    if plan.hierarchy == "complex":
        return np.maximum(order, one_sided_degrees(monomials))
    return order


def square_orders(roots: Polynomials, plan: Plan) -> np.ndarray:
    """The least order that holds the square of each polynomial."""
    doubled = np.concatenate([roots.monomials, roots.monomials], axis=1)
    return roots.largest(term_orders(doubled, plan))


def constraint_orders(problem: Problem, plan: Plan) -> np.ndarray:
    """The least order that holds each constraint; for a norm, its expansion."""
    constraints = problem.constraints
    stack = constraints.polynomials
    orders = stack.largest(term_orders(stack.monomials, plan))
    norms = constraints.relation == Relation.NORM
    if norms.any():
        orders = np.where(norms[constraints.owner], square_orders(stack, plan), orders)
    return np.maximum.reduceat(orders, constraints.starts)


def containment(sets: sparse.csr_array, members: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (set, clique) where a non-empty set lies in a clique."""
    shared = (sets @ members.T).tocoo()
    inside = shared.data == np.diff(sets.indptr)[shared.row]
    return shared.row[inside], shared.col[inside]


def find_cliques(problem: Problem, plan: Plan) -> Cliques:
    """The cliques that cover the problem at the plan's order, and then those of higher orders."""
    count = len(problem.variables)
    sets, orders = _demands(problem, plan)
    used = np.flatnonzero(np.bincount(sets.indices, minlength=count))
    if plan.dense:
        everything = np.flatnonzero(problem.variables.kind != Kind.LINEAR).tolist()
        chordal = incidence([everything] if everything else [], count)
    elif plan.pairs:
        chordal = _breadth_first(sets[_undominated(sets, np.zeros_like(orders))])
    else:
        chordal = incidence(maximal_cliques((sets.T @ sets).tocsr(), used), count)
    base = np.full(chordal.shape[0], plan.order)
    higher = np.flatnonzero(orders > plan.order)
    if not len(higher):
        return Cliques(chordal, base, len(base))
    sets = sets[higher]
    orders = orders[higher]
    if plan.enclosing or plan.dense:
        inner, outer = containment(sets, chordal)
        by_size = np.argsort(-np.diff(chordal.indptr)[outer], kind="stable")
        smallest = np.zeros(len(orders), int)
        smallest[inner[by_size]] = outer[by_size]
        around = orders if plan.dense else np.full(len(orders), plan.order + 1)
        sets = sparse.vstack([chordal[smallest], sets], format="csr")
        orders = np.concatenate([around, orders])
    kept = _undominated(sets, orders)
    members = sparse.vstack([chordal, sets[kept]], format="csr")
    members.sort_indices()
    return Cliques(members, np.concatenate([base, orders[kept]]), len(base))


def _demands(problem: Problem, plan: Plan) -> tuple[sparse.csr_array, np.ndarray]:
    """Sets of variables that must share a clique, and the order that each asks for.

    A constraint that gets no localizing matrix asks only for each of its terms.
    """
    count = len(problem.variables)
    constraints = problem.constraints
    terms = problem.polynomials.monomials
    terms = terms[mono.number(terms)[0]]
    wanted = np.maximum(constraints.order, plan.order)
    least = constraint_orders(problem, plan)
    whole = (wanted > least) | ((wanted == least) & (constraints.relation == Relation.NORM))
    expanded = square_orders(problem.squares, plan) <= plan.order
    parts = [(Polynomials.of_monomials(terms).support(count), term_orders(terms, plan))]
    if whole.any():
        parts.append((constraints.support(count)[np.flatnonzero(whole)], wanted[whole]))
    if expanded.any():
        parts.append((problem.squares[expanded].support(count), np.zeros(expanded.sum(), int)))
    if plan.raised:
        linear = problem.variables.kind == Kind.LINEAR
        raised = [[v for v in variables if not linear[v]] for variables, _ in plan.raised]
        parts.append((incidence(raised, count), np.array([order for _, order in plan.raised])))
    sets = sparse.vstack([part for part, _ in parts], format="csr")
    usable = (sets @ (problem.variables.kind == Kind.LINEAR) == 0) & (np.diff(sets.indptr) > 0)
    return sets[np.flatnonzero(usable)], np.concatenate([order for _, order in parts])[usable]


def _undominated(sets: sparse.csr_array, orders: np.ndarray) -> np.ndarray:
    """The sets that lie in no other of at least their order; of equal ones, the first."""
    inner, outer = containment(sets, sets)
    sizes = np.diff(sets.indptr)
    differs = (sizes[outer] > sizes[inner]) | (orders[outer] > orders[inner])
    dominated = inner[(orders[outer] >= orders[inner]) & (differs | (outer < inner))]
    return np.setdiff1d(np.arange(len(orders)), dominated)


def _breadth_first(sets: sparse.csr_array) -> sparse.csr_array:
    """The sets, in an order in which each meets an earlier one unless it begins a component."""
    if not sets.shape[0]:
        return sets
    order = reverse_cuthill_mckee(sparse.csr_matrix(sets @ sets.T), symmetric_mode=True)
    return sets[order[::-1]].sorted_indices()


def incidence(sets: Sequence[Sequence[int]], count: int) -> sparse.csr_array:
    """The matrix of shape (sets, count) with a one for each member of each set."""
    indices = np.array([v for variables in sets for v in variables], int)
    starts = offsets(np.array([len(variables) for variables in sets], int))
    return sparse.csr_array((np.ones(len(indices)), indices, starts), (len(sets), count))
