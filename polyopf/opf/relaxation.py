"""`opf.relax`: one relaxation of a case, for any solver, and the way back from its solution."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from polyopf.backends import read_solution
from polyopf.compiler import Compiled
from polyopf.conic import Cones, ConicProgram, ConicSolution
from polyopf.deadline import Deadline
from polyopf.errors import InputError, PolyopfError
from polyopf.opf import model
from polyopf.opf.files import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.opf.grid.merging import merge
from polyopf.opf.network import Network
from polyopf.opf.result import OpfResult
from polyopf.options import OpfOptions
from polyopf.search.relaxation import compile_named

RELAXATION_OPTIONS = "order", "dense", "hierarchy", "minors", "objective", "dclines", "merge"
"""The options that say which relaxation of a case is meant."""

_SOLVING_OPTIONS = "backend", "time_limit", "gap", "threads", "seed", "mismatch", "start"


@dataclass(frozen=True, eq=False)
class OpfRelaxation:
    """A moment relaxation of a network's OPF: the one that `polyopf export` writes."""

    order: int
    network: Network = field(repr=False)
    _compiled: Compiled = field(repr=False)
    _options: dict[str, Any] = field(repr=False)

    @cached_property
    def program(self) -> ConicProgram:
        """The conic program, in scaled moments. Its optimal value is the bound on the cost."""
        return self._compiled.program

    def solve(
        self, solution: str | os.PathLike[str] | ConicSolution | None = None, **options: Any
    ) -> OpfResult:
        """Solve this relaxation, refine its point to a dispatch, and certify its bound.

        Given a `solution` of `program`, no conic solver runs. That is a `ConicSolution`, or the
        file that CSDP or SDPA wrote for `sdpa_text(program)`; one for another program is refused.
        """
        for name in options:
            if name not in _SOLVING_OPTIONS:
                raise InputError(f"solve takes {', '.join(_SOLVING_OPTIONS)}, not {name!r}")
        if solution is not None:
            if options.get("backend", "auto") != "auto":
                raise InputError("a solution takes the place of a backend: give only one of them")
            options["backend"] = _Given(self._compiled.emitted.program, self._scaled(solution))
        return model.solve(self.network, **self._options | {"order": self.order}, **options)

    def _scaled(self, given: str | os.PathLike[str] | ConicSolution) -> ConicSolution:
        """A solution of `program`, as one of the program that a backend is given."""
        program = self.program
        solution = given if isinstance(given, ConicSolution) else read_solution(given, program)
        if (np.shape(solution.y), np.shape(solution.z)) != (program.c.shape, program.b.shape):
            raise InputError(
                f"this is the solution of another program: y and z must have {len(program.c):,}"
                f" and {len(program.b):,} entries"
            )
        return replace(solution, z=np.asarray(solution.z) / self._compiled.emitted.unit)


def relax(case: Any, **options: Any) -> OpfRelaxation:
    """Compile what `solve` would solve at `order`, by default 1, and do not solve it.

    The other options are `dense`, `hierarchy`, `minors`, `objective`, `dclines` and `merge`.
    """
    for name in options:
        if name not in RELAXATION_OPTIONS:
            raise InputError(f"relax takes {', '.join(RELAXATION_OPTIONS)}, not {name!r}")
    settings = OpfOptions.of(options)
    network = load_network(case)
    grid = Grid.of(network, settings.objective, settings.dclines)
    if settings.merge is not None:
        merged = merge(grid, settings.merge).grid
        grid = merged if len(merged.buses) < len(grid.buses) else grid
    compiled = compile_named(formulate(grid).problem, settings)
    return OpfRelaxation(compiled.plan.top_order, network, compiled, options)


@dataclass(frozen=True, eq=False)
class _Given:
    """A backend that has the solution of one program already."""

    program: ConicProgram
    solution: ConicSolution
    name: str = "the given solution"

    def memory(self, cones: Cones) -> float:
        return 0.0

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        if (program.cones, program.A.shape) != (self.program.cones, self.program.A.shape):
            raise PolyopfError("the solve needs another relaxation than the solution is for")
        return self.solution
