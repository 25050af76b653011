"""Get the most out of one relaxation whose variables may have no tight bounds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polyopf.compiler import Compiled
from polyopf.conic import ConicProgram, ConicSolution, ConicStatus
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, Enclosure
from polyopf.search.core import Search
from polyopf.search.dual.hierarchy.margins import Margin, rationalized, tidied, wide_variables
from polyopf.search.dual.hierarchy.plans import is_quick
from polyopf.search.dual.hierarchy.uncertified import estimated_bound
from polyopf.search.relaxation import read_solution, solve_program
from polyopf.search.tree import Node

# The bound loses the residuals times the coefficients, so quick programs are solved to this...
_FINE_TOLERANCE = 1e-10
# ...and others to this.
_TOLERANCE = 1e-8
# Scaled multipliers under these are tried as zeros.
_NEGLIGIBLE = 0.0, 1e-9, 1e-6
# The shares of the gap that a margin may use up. A solver that stalls on one often solves the next.
_MARGIN_SHARES = 0.02, 0.1, 0.4
# In the scaled program, they are shares of at most this.
_MAX_MARGIN = 5e-3
# A solve that fails takes this many times its estimate more.
_FAILURE_WORK = 3


class Attempt:
    """A relaxation of a node's problem within an enclosure. Making one solves it."""

    def __init__(
        self, search: Search, node: Node, compiled: Compiled, enclosure: Enclosure
    ) -> None:
        self._search = search
        self._node = node
        self._compiled = compiled
        self._enclosure = enclosure
        self._quick = is_quick(compiled)
        program = compiled.emitted.program
        solution = self._solve(program)
        settled = solution.status in (ConicStatus.SOLVED, ConicStatus.INFEASIBLE)
        if search.point is None and not settled and self._quick:
            # A program can have both a falling direction and no feasible point.
            costless = solve_program(search, replace(program, c=0 * program.c), _TOLERANCE)
            solution = costless if costless.status == ConicStatus.INFEASIBLE else solution
        self._solution = solution
        self.solved = read_solution(
            search,
            compiled,
            solution,
            lambda given: self._offer(replace(given, enclosure=enclosure)),
        )

    def best_bound(self) -> float:
        """Try sturdier certificates and, failing those, an estimate; return the best bound."""
        search = self._search
        proven = self.solved.bound
        refuted = self.solved.status == ConicStatus.INFEASIBLE and search.point is None
        claimed = np.inf if refuted else self.solved.claimed
        if claimed == -np.inf or not wide_variables(self._compiled).any():
            return proven
        enough = claimed if refuted else claimed - search.slack(claimed) / 2
        if proven < enough:
            for certificate in self._sturdier(refuted):
                proven = max(proven, self._offer(certificate))
                if proven >= enough:
                    break
        if refuted or proven >= enough or search.near(proven):
            return proven
        return max(proven, self._estimate())

    def _solve(self, program: ConicProgram) -> ConicSolution:
        search = self._search
        tolerance = _FINE_TOLERANCE if self._quick else _TOLERANCE
        before = search.work
        solution = solve_program(search, program, tolerance)
        # So many digits take more iterations than the estimate allows for, and a failure most.
        extra = 1 if solution.status == ConicStatus.SOLVED else _FAILURE_WORK
        search.spend("solver", 0.0, extra * (search.work - before))
        return solution

    def _read(self, solution: ConicSolution) -> Certificate:
        return replace(self._compiled.certificate(solution), enclosure=self._enclosure)

    def _offer(self, certificate: Certificate) -> float:
        self._search.spend("compile", 0.0, 3 * self._search.task.pass_seconds)
        return self._search.offer_certificate(self._node, certificate)

    def _sturdier(self, refuted: bool) -> Iterator[Certificate]:
        """Certificates that may hold everywhere: exact ones, and ones with a margin."""
        margin = Margin.of(self._compiled)
        emitted = self._compiled.emitted
        if self._quick:
            yield rationalized(self._node.problem, self._read(self._solution).weights, refuted)
        if not margin.direction.any():
            return
        if refuted:
            solution = self._solve(margin.refuting(emitted.program))
            certificate = self._read(replace(solution, status=ConicStatus.INFEASIBLE))
            yield from (tidied(margin.spent(certificate), small) for small in _NEGLIGIBLE)
            return
        slack = self._search.slack(self.solved.claimed) / emitted.unit
        slack /= 1 + abs(margin.direction @ self._solution.y)
        for share in _MARGIN_SHARES:
            solution = self._solve(margin.lowered(emitted.program, share * min(slack, _MAX_MARGIN)))
            certificate = margin.spent(self._read(solution))
            yield from (tidied(certificate, small * emitted.unit) for small in _NEGLIGIBLE)
            if solution.status == ConicStatus.UNBOUNDED or not self._quick:
                return

    def _estimate(self) -> float:
        search = self._search
        compiled = self._compiled
        problem = self._node.problem
        letters = compiled.reformulated.variables.letters[:, None]
        squares = self.solved.moments.of(mono.multiply(letters, mono.conjugate(letters)))
        reach = np.sqrt(np.fmax(np.abs(squares), 1))
        for point in search.incumbent.minimizers.points:
            there = compiled.reformulation.reformulated_point(problem, point)
            reach = np.maximum(reach, np.abs(there))
        doubt = 0.0 if search.point is None else search.task.scales.noise(search.point)
        whole = self._read(self._solution)
        slack = search.slack(self.solved.claimed)
        for threshold in _NEGLIGIBLE:
            certificate = tidied(whole, threshold * compiled.emitted.unit)
            bound = estimated_bound(compiled, problem, certificate, reach, slack) - doubt
            if np.isfinite(bound):
                if search.findings.estimate is None or bound > search.findings.estimate[0]:
                    search.note(estimate=(bound, certificate), confirmed=False)
                return bound
        return -np.inf
