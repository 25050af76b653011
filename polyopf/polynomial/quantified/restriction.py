"""Unknowns for which every family is a sum of squares on its set, with an exact proof of that."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model.exact import Terms, terms_of
from polyopf.polynomial.quantified.sampling import Sampler
from polyopf.proofs.for_all import PointProof, problem_at
from polyopf.proofs.lemmas.prover import Contradiction, Prover, Unproven
from polyopf.proofs.statement import Statement
from polyopf.readers.quantified import CONSTANT
from polyopf.search.core import Search
from polyopf.search.dual.exact.identity import Identity
from polyopf.search.dual.exact.program import TOLERANCE, Exact, Program
from polyopf.search.dual.exact.step import BACKING, coordinates
from polyopf.search.primal.local_search import two_values
from polyopf.search.primal.sqp import derivatives
from polyopf.search.relaxation import solve_program

_FARTHER = 1.2  # than the nearest solution is from the centre, which leaves a margin


@dataclass(frozen=True, eq=False)
class Proven:
    """Unknowns that meet every family: `point` has the doubles nearest to those of the `proof`."""

    point: np.ndarray
    proof: PointProof

    @property
    def rounded(self) -> bool:
        return any(float(value) != value for value in self.proof.unknowns.values())


def is_affine(problem: Problem) -> bool:
    """Whether a problem has degree at most 1, and no integer variables."""
    return problem.polynomials.degrees.max() <= 1 and not len(problem.integers)


class Restriction:
    """The families' identities at one level, with the problem's own constraints on the unknowns.

    If those are not affine, they are linearized at a `centre`, the discrete unknowns stay as they
    are there, and the solution is the nearest to it.
    """

    def __init__(
        self, search: Search, samplers: Sequence[Sampler], level: int, centre: np.ndarray | None
    ) -> None:
        problem = search.task.problem
        self._search = search
        self._samplers = samplers
        self._centre = centre
        count = len(problem.variables)
        self._count = count
        self._origin = np.zeros(count) if centre is None else centre
        self._held = np.union1d(problem.integers, two_values(problem)[0]).astype(int).tolist()
        self._rows = _linearized(problem.polynomials, self._origin)
        self._identities = []
        for sampler in samplers:
            statement = Statement.of(sampler.family.domain)
            parts = self._parts(sampler)
            frame = coordinates(sampler.variables, sampler.scale, parts)
            self._identities.append(Identity(statement.constraints, parts, *frame, level))
        self.unbounded = False
        """Whether the cost falls without end."""

    def _parts(self, sampler: Sampler) -> list[Terms]:
        """A family's constant part, with the held unknowns in it; then each unknown's part."""
        given = sampler.family.parts
        fixed = (exact.scaled(given.get(j, {}), Fraction(self._origin[j])) for j in self._held)
        moving = ({} if j in self._held else given.get(j, {}) for j in range(self._count))
        return [exact.total([given[CONSTANT], *fixed]), *moving]

    def solutions(self) -> Iterator[Proven]:
        """Proven unknowns: first any, and then some that are nearly the best."""
        search = self._search
        limits, equal, cost = self._limits()
        solve = partial(solve_program, search, tolerance=TOLERANCE)
        program = Program([*self._identities, *self._cones()], limits, equal, solve)
        if (found := program.interior()) is None:
            return
        yield from self._proven(found)
        least = program.least(cost) if cost.any() else np.nan
        self.unbounded = least == -np.inf
        if not np.isfinite(least):
            return
        slack = search.slack(least + self._rows[0, 0])
        if self._centre is not None:
            slopes = np.abs(self._rows[0, 1:]).sum() + search.size(0)
            least *= _FARTHER
            slack = search.slack(search.task.judge(self._centre)[0]) / slopes
        for share in BACKING:
            if found := program.under(cost, least + share * slack):
                yield from self._proven(found)
                return

    def _limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows on the unknowns, which of them are equalities, and the cost."""
        constraints = self._search.task.problem.constraints
        count = self._count
        scalar = constraints.relation <= Relation.NONNEGATIVE
        limits = self._rows[1 + constraints.starts[scalar]]
        equal = constraints.relation[scalar] == Relation.ZERO
        moves = np.column_stack([-self._origin, np.eye(count)])
        kept = np.delete(limits[:, 1:], self._held, axis=1).any(axis=1)
        limits = np.vstack([limits[kept], moves[self._held]])
        equal = np.append(equal[kept], np.ones(len(self._held), bool))
        if self._centre is None:
            return limits, equal, self._rows[0, 1:]
        # One more unknown is the distance from the centre.
        distance = np.repeat([0.0, 1.0], [len(limits), 2 * count])
        limits = np.column_stack([np.vstack([limits, moves, -moves]), distance])
        return limits, np.append(equal, np.zeros(2 * count, bool)), np.eye(count + 1)[-1]

    def _cones(self) -> Iterator[Identity]:
        """An identity for each of the problem's own matrix and norm constraints.

        `G` is semidefinite if `v' G v` is a sum of squares, and a norm is an arrow matrix.
        """
        constraints = self._search.task.problem.constraints
        for i in np.flatnonzero(constraints.relation > Relation.NONNEGATIVE).tolist():
            rows = self._rows[1 + constraints.rows(np.array([i]))]
            if constraints.relation[i] == Relation.MATRIX:
                side = int(constraints.sides[i])
                place = np.arange(side**2)
                a, b = np.divmod(place, side)
            else:
                side = len(rows)
                tail = np.arange(1, side)
                place = np.concatenate([np.zeros(side, int), tail, tail])
                a = np.concatenate([np.arange(side), tail, 0 * tail])
                b = np.concatenate([np.arange(side), 0 * tail, tail])
            words = np.sort(letters.of_variable(np.column_stack([a, b]))).astype(np.int32)
            stacks = (Polynomials.from_terms(1, 0 * place, words, each[place]) for each in rows.T)
            moves = [[letters.of_variable(k), 0, 1] for k in range(side)]
            yield Identity([], [terms_of(stack, 0) for stack in stacks], moves, [], 0)

    def _proven(self, found: Exact) -> Iterator[Proven]:
        """The unknowns, if the exact checker accepts each identity."""
        values = found.unknowns[: self._count]
        for j in self._held:
            values[j] = Fraction(self._origin[j])
        lemmas = []
        for k, sampler in enumerate(self._samplers):
            claim = sampler.family.at_unknowns(values)
            prover = Prover(problem_at(sampler.family, values))
            try:
                with suppress(Contradiction):  # the set is empty
                    self._identities[k].prove(prover, claim, found.squares[k], found.weights[k])
            except Unproven:
                return
            lemmas.append(prover.lemmas)
        used = {j: values[j] for each in self._samplers for j in each.family.parts if j != CONSTANT}
        yield Proven(np.array(values, float), PointProof(used, lemmas))


def _linearized(stack: Polynomials, point: np.ndarray) -> np.ndarray:
    """Each polynomial's tangent: its constant, and then its slopes."""
    slopes = derivatives(stack, len(point))(point).real.reshape(stack.count, len(point))
    return np.column_stack([stack(point).real - slopes @ point, slopes])


def linear_rows(problem: Problem) -> np.ndarray:
    """The constants and the slopes of an affine problem's polynomials."""
    return _linearized(problem.polynomials, np.zeros(len(problem.variables)))
