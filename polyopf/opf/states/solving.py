"""Solve a model with states by a few of its outages, and check the rest.

A bound for some outages holds for all. So does one that lets storage charge while it discharges.
Each round solves a stack locally, and adds what its point breaks. A point that breaks nothing goes
to the search for a proof.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.machine import available_cores
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.controls.searching import is_operated, solved_as_operated, with_controls
from polyopf.opf.diagnosis.step import DiagnosisStep
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.grid import Dispatch
from polyopf.opf.prices import Prices
from polyopf.opf.solving import run_method, time_limit
from polyopf.opf.states import couplings
from polyopf.opf.states.couplings import StorePeriod
from polyopf.opf.states.outcome import Point, Proof
from polyopf.opf.states.records import Key
from polyopf.opf.states.result import StatesResult, result_of
from polyopf.opf.states.screening import Screen
from polyopf.opf.states.separate_bounds import state_by_state
from polyopf.opf.states.stacking import Stack, Whole
from polyopf.opf.task import grid_task, mismatch_mva
from polyopf.options import OpfOptions
from polyopf.search import strategies
from polyopf.search.branching.step import conic_branching
from polyopf.search.core import Search, Timings, log
from polyopf.search.scheduler import Strategy, run
from polyopf.search.task import LocalSolution
from polyopf.workers.team import Team

# A store that both charges and discharges by more, per unit, gets a binary variable there.
_OVERLAP = FEASIBILITY / 10
# The share of the time that rounds leave for a bound, should none of their points pass.
_PROOF_SHARE = 0.1
# The share that a search leaves for checking its point, while no checked one is known.
_CHECK_SHARE = 0.25
# The default time limit is for so many outages that are solved with the intact network. Of the
# others, which are only checked, so many count as one state.
_USUAL_BINDING = 10
_CHECKS_PER_STATE = 100


def solve_states(
    whole: Whole, options: OpfOptions, start: Any, began: float, scheduler: str | None = None
) -> StatesResult:
    """The result of a solve that `began` at that `time.monotonic()`.

    The work on single states goes to the Dask cluster at the address `scheduler`, if one is given.
    """
    for name, value in (("merge", options.merge), ("start", start)):
        if value is not None:
            raise InputError(f"{name} is for a case with no periods, storage or outages: omit it")
    options = replace(options, mismatch=mismatch_mva(whole.first, options))
    team = Team(options.threads or available_cores(), scheduler)
    states = whole.states
    count = len(states.networks) * (1 + len(states.outages))
    solved = 1 + min(len(states.outages), _USUAL_BINDING) + len(states.outages) // _CHECKS_PER_STATE
    limit = time_limit(options, whole.first, len(states.networks) * solved)
    log.info("%s: %d buses in %d states", whole.first.network.name, whole.first.bus_count, count)
    with Deadline(began + limit).catching_interrupts() as deadline:
        rounds = _Rounds(whole, options, team, deadline)
        proof = rounds.run()
        stopped = None if proof.search.closed else deadline.reason or proof.stopped
    proof = replace(proof, stopped=stopped)
    return result_of(proof, rounds.best, rounds.unsecured, options, began)


@dataclass(frozen=True, eq=False)
class _Round:
    """A stack, the periods in which its stores have a binary variable, and their formulation."""

    stack: Stack
    exclusive: frozenset[StorePeriod]
    formulation: Formulation


class _Rounds:
    """The rounds of one solve.

    `best` is the best point that passes every check. `unsecured` is the value of the best point
    without any outage.
    """

    def __init__(self, whole: Whole, options: OpfOptions, team: Team, deadline: Deadline) -> None:
        self._team = team
        self._whole = whole
        self._options = options
        self._deadline = deadline
        self._timings = Timings()
        self._screen = Screen(whole, team)
        self._more: list[Key] = []
        self._exclusive: frozenset[StorePeriod] = frozenset()
        self._parts: dict[Key, Dispatch] = {}
        self._variables: dict[str, complex] = {}
        self.best: Point | None = None
        self.unsecured: float | None = None

    def run(self) -> Proof:
        """The search with the best bound. Its point is then `best`."""
        deadline = self._deadline
        states = self._whole.states
        is_checked = bool(states.outages or couplings.lossy_periods(states))
        early = deadline.leaving(np.inf, _PROOF_SHARE)
        proofs: list[Proof] = []
        while True:
            round_ = self._round()
            solution = self._local_solution(round_, early) if is_checked else None
            if solution and self._grows_by(round_, solution, early):
                continue
            is_known = self.best is not None or not is_checked
            until = deadline if is_known else deadline.leaving(np.inf, _CHECK_SHARE)
            proofs.append(self._proof(round_, solution, until))
            search = proofs[-1].search
            if search.solution is None or (self.best and search.solution is solution):
                break
            if not self._grows_by(round_, search.solution, deadline) or deadline.expired:
                break
            if self.best and search.bound >= self.best.value - search.slack(self.best.value):
                break
        proof = max(reversed(proofs), key=lambda each: (bool(each.diagnosis), each.search.bound))
        self._reconcile(proof)
        return proof

    def _round(self) -> _Round:
        began = time.monotonic()
        stack = Stack(self._whole, self._more)
        formulation = formulate(stack.grid, couplings.components(stack, self._exclusive))
        self._timings.compile += time.monotonic() - began
        return _Round(stack, self._exclusive, formulation)

    def _start(self, round_: _Round) -> Dispatch | None:
        """The last round's point, with what its check found for the outages that are new."""
        return round_.stack.joined(self._parts, self._variables) if self._parts else None

    def _local_solution(self, round_: _Round, deadline: Deadline) -> LocalSolution | None:
        start = self._start(round_)
        task = with_controls(grid_task(round_.formulation, self._options), round_.formulation)
        task = replace(task, sign=self._whole.study.sign, variant="unchecked")
        if start is not None:
            point = round_.formulation.point(start)
            if self._more:  # new outages break their rows by far, and a near start would jam
                task = replace(task, starts=[point, *task.starts])
            else:
                task = replace(task, given_start=point)
        search = Search(task, self._options, deadline, self._timings)
        run(search, strategies.LOCAL_ONLY)
        return search.solution

    def _proof(self, round_: _Round, known: LocalSolution | None, deadline: Deadline) -> Proof:
        formulation = round_.formulation
        step = DiagnosisStep(round_.stack.grid, formulation)
        start = None if known else self._start(round_)
        search, summary, stopped = run_method(
            formulation,
            self._options,
            deadline,
            self._timings,
            False,
            step,
            start,
            known=known,
            adapted=partial(self._adapted, round_),
        )
        stopped = stopped or deadline.reason
        diagnosis = step.finish(search) if search.point is None and self.best is None else None
        diagnosis = diagnosis if diagnosis and diagnosis.changes else None
        return Proof(round_.stack, formulation, search, summary, stopped, diagnosis)

    def _adapted(self, round_: _Round, usual: Strategy) -> Strategy:
        """The default steps, with those for a stack of several states."""
        if len(round_.stack.keys) == 1:
            return usual
        if 0 < len(round_.exclusive) == len(round_.formulation.problem.integers):
            # A store wastes energy where the network's relaxation does too, and far more.
            usual = strategies.CHEAPEST_FIRST
            usual = replace(usual, rounds=(conic_branching, *usual.rounds), late=())
        return state_by_state(self._team, round_.stack, usual)

    def _grows_by(self, round_: _Round, solution: LocalSolution, deadline: Deadline) -> bool:
        """Check a stack's point, and keep it if it passes. True if the next stack must grow."""
        stack, formulation = round_.stack, round_.formulation
        states = self._whole.states
        dispatch = formulation.dispatch(solution.point)
        value, violation = formulation.stated.judge(dispatch)
        if len(stack.keys) == len(states.networks):
            self.unsecured = value
        self._parts = stack.parts(dispatch)
        self._variables = couplings.with_directions(dispatch, states)
        overlaps = {
            each: min(couplings.powers(dispatch.variables, *each)) / stack.grid.base_mva
            for each in couplings.lossy_periods(states)
        }
        if new := {each for each, x in overlaps.items() if x > _OVERLAP} - round_.exclusive:
            log.info("storage charges as it discharges in %d periods: they get a choice", len(new))
            self._exclusive |= new
            return True

        others = [key for key in states.after_outages if key not in stack.place]
        began = time.monotonic()
        found, failing = self._screen(others, self._parts, deadline)
        self._timings.local += time.monotonic() - began
        self._parts |= {key: each.dispatch for key, each in found.items()}
        if failing:
            log.info("not secure %s", "; ".join(map(states.name, failing)))
            self._more += failing
            return True
        if len(found) == len(others) and (self.best is None or value < self.best.value):
            if others:
                log.info("secure: %d more states pass a power flow", len(others))
            worst = max(violation, 0, *overlaps.values(), *(x.violation for x in found.values()))
            if is_operated(stack.grid) and not deadline.expired:  # for the prices
                added = formulation.stated.added
                formulation, solution = solved_as_operated(stack.grid, added, dispatch, deadline)
                dispatch = formulation.dispatch(solution.point)
            prices = Prices.of(formulation, solution) if solution.converged else None
            self.best = Point(
                self._parts,
                self._variables,
                value,
                worst,
                stack,
                formulation.stated,
                dispatch,
                prices,
            )
        return False

    def _reconcile(self, proof: Proof) -> None:
        """Leave the search with the best point that passed every check, and with no other."""
        search, best = proof.search, self.best
        if best is not None and search.value == best.value:
            return
        search.discard_points(np.inf)
        search.discard_points(-np.inf)
        if best is not None:
            dispatch = proof.stack.joined(best.parts, best.variables)
            search.offer_point(LocalSolution(proof.formulation.point(dispatch)))
