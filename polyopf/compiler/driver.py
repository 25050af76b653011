"""The list of passes from a `Problem` to a `ConicProgram`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polyopf.compiler.bases import Blocks, Ideal, choose_bases, minors
from polyopf.compiler.centring import Centring
from polyopf.compiler.cliques import Cliques, containment, find_cliques, square_orders
from polyopf.compiler.emission import Contents, Emitted, emit
from polyopf.compiler.equalities import independent_members
from polyopf.compiler.layout import embedded_sides
from polyopf.compiler.plan import Plan
from polyopf.compiler.scaling import choose_reformulation
from polyopf.compiler.sparsity import multilinear, newton_bases, term_sparse
from polyopf.compiler.symmetry import Symmetry, find_symmetry
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.model import Problem, Relation
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.reformulation import reformulate


@dataclass(frozen=True, eq=False)
class Compiled:
    """A relaxation of the constraints `kept` of `reformulated`, in that problem's variables."""

    problem: Problem
    plan: Plan
    reformulation: Reformulation
    reformulated: Problem
    kept: np.ndarray
    symmetry: Symmetry
    cliques: Cliques
    emitted: Emitted

    @property
    def program(self) -> ConicProgram:
        """The conic program with its costs in the problem's units: its optimum is the bound."""
        program = self.emitted.program
        unit = self.emitted.unit
        return replace(program, c=program.c * unit, offset=float(program.offset * unit))

    def certificate(self, solution: ConicSolution) -> Certificate:
        """The solver's multipliers as a certificate about `problem`. It is not checked here."""
        infeasible = solution.status == ConicStatus.INFEASIBLE
        certificate = self.emitted.certificate(solution.z, self.reformulation, infeasible)
        return certificate.within(self.reformulated.constraints, self.kept)


def compile_problem(
    problem: Problem,
    plan: Plan,
    admit: Callable[[Cones], None] = lambda cones: None,
    reformulation: Reformulation | None = None,
) -> Compiled:
    """Build the relaxation that a plan names, in the given or else a chosen reformulation.

    `admit` is called with the approximate cones before the costly passes, and may raise to stop.
    """
    problem = derive_bounds(problem)
    reformulation = reformulation or choose_reformulation(problem, plan)
    reformulated = reformulate(problem, reformulation)
    kept, part = _kept(reformulated, plan)
    symmetry, cliques, blocks, ideal = _structure(part, plan)
    admit(_cones(part, blocks, ideal))
    emitted = emit(part, cliques, _contents(part, plan, cliques, symmetry, blocks, ideal))
    return Compiled(problem, plan, reformulation, reformulated, kept, symmetry, cliques, emitted)


def outline(problem: Problem, plan: Plan, reformulation: Reformulation) -> Cones:
    """The approximate cones of a relaxation, without building it."""
    part = _kept(reformulate(problem, reformulation), plan)[1]
    return _cones(part, *_structure(part, plan)[2:])


def _kept(problem: Problem, plan: Plan) -> tuple[np.ndarray, Problem]:
    """The constraints but for complex equalities and those the plan omits; and their problem."""
    is_kept = problem.constraints.relation != Relation.COMPLEX_ZERO
    is_kept[list(plan.omitted)] = False
    kept = np.flatnonzero(is_kept)
    if not is_kept.all():
        problem = replace(problem, constraints=problem.constraints[kept])
    return kept, problem


def _structure(problem: Problem, plan: Plan) -> tuple[Symmetry, Cliques, Blocks, Ideal]:
    """Run the passes that choose the cliques and the bases. No coefficient is computed yet."""
    symmetry = find_symmetry(problem, signs=not plan.dense)
    cliques = find_cliques(problem, plan)
    blocks, ideal = choose_bases(problem, plan, cliques, symmetry)
    if plan.multilinear:
        blocks = multilinear(problem, blocks)
    if plan.newton:
        blocks, ideal = newton_bases(problem, blocks, ideal)
    if plan.term_step:
        blocks, ideal = term_sparse(problem, blocks, ideal, plan.term_step)
    if plan.minors:
        blocks = minors(blocks)
    return symmetry, cliques, blocks, ideal


def _cones(problem: Problem, blocks: Blocks, ideal: Ideal) -> Cones:
    """About the cones that these blocks will give. Dependent members have not been dropped yet."""
    constraints = problem.constraints
    sides = blocks.sides
    large = blocks.sides > 2
    equal, signed, norms = (
        constraints.relation == kind
        for kind in (Relation.ZERO, Relation.NONNEGATIVE, Relation.NORM)
    )
    pairs = np.where(blocks.real[sides == 2], 3, 4)
    return Cones(
        int(equal.sum()) + len(ideal.clique),
        int(signed.sum() + (sides == 1).sum()),
        (*constraints.sizes[norms].tolist(), *[3] * problem.squares.count, *pairs.tolist()),
        tuple(embedded_sides(sides, blocks.real)[large].tolist()),
        tuple(np.flatnonzero(~blocks.real[large]).tolist()),
    )


def _contents(
    problem: Problem, plan: Plan, cliques: Cliques, symmetry: Symmetry, blocks: Blocks, ideal: Ideal
) -> Contents:
    """Centre the bases, and drop from them what the equalities make singular."""
    centred = Centring(problem.variables, cliques, symmetry)
    basis = centred(blocks.clique[blocks.block], blocks.monomials, blocks.real[blocks.block])
    multipliers = centred(ideal.clique, ideal.monomials, np.ones(len(ideal.clique), bool))
    if not (plan.minors or plan.term_step):
        kept = independent_members(problem, cliques, blocks, basis, ideal)
        if not kept.all():
            blocks = blocks.filtered(kept)
            basis = basis[kept]
    return Contents(blocks, basis, multipliers, ideal.constraint, _expanded(problem, plan, cliques))


def _expanded(problem: Problem, plan: Plan, cliques: Cliques) -> np.ndarray:
    """The squares of the objective that some clique can hold as polynomials."""
    if not problem.squares.count:
        return np.zeros(0, int)
    square, clique = containment(problem.squares.support(len(problem.variables)), cliques.members)
    return np.unique(square[square_orders(problem.squares, plan)[square] <= cliques.order[clique]])
