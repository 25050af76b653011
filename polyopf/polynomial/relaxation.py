"""One relaxation, compiled and not yet solved."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from polyopf.compiler import Compiled
from polyopf.conic import ConicProgram
from polyopf.errors import InputError
from polyopf.model import Problem
from polyopf.options import PolynomialOptions
from polyopf.polynomial.result import Result
from polyopf.polynomial.running import solve
from polyopf.presolve.bounds import derive_bounds
from polyopf.search.dual.hierarchy.plans import compile_one

if TYPE_CHECKING:
    import sympy as sp

_SOLVING_OPTIONS = "backend", "time_limit", "gap", "max_minimizers", "threads", "seed"


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A moment relaxation of one order."""

    order: int
    _problem: Problem = field(repr=False)
    _compiled: Compiled = field(repr=False)
    _options: PolynomialOptions = field(repr=False)
    _symbols: tuple[Any, ...] | None = field(repr=False)

    @cached_property
    def program(self) -> ConicProgram:
        """The conic program, in scaled moments. Its optimal value is the relaxation's bound."""
        return self._compiled.program

    @property
    def problem(self) -> Problem:
        """The problem that is relaxed, which a notebook shows as mathematics."""
        return self._problem

    def _repr_latex_(self) -> str:
        from polyopf.polynomial.display import relaxation_display

        return relaxation_display(self._problem, self._compiled)

    @property
    def cliques(self) -> list[tuple[str, ...]]:
        """The names of each moment matrix's variables."""
        cliques = self._compiled.cliques
        names = self._compiled.reformulated.variables.names
        return [tuple(names[v] for v in cliques.variables(j)) for j in range(len(cliques.order))]

    def moment_matrix(self, clique: int = 0) -> sp.Matrix:
        """`L(b b')` for a clique's whole basis `b`, in symbols such as `y_020` for `L(x2^2)`."""
        from polyopf.polynomial.matrices import moment_matrix

        return moment_matrix(self._compiled, _index("clique", clique, len(self.cliques)))

    def localizing_matrix(self, constraint: int) -> sp.Matrix:
        """`L(g b b')` for a constraint, counted from 0. For an equality, this matrix is zero."""
        from polyopf.polynomial.matrices import localizing_matrix

        count = len(self._problem.constraints)
        return localizing_matrix(self._compiled, _index("constraint", constraint, count))

    def solve(self, **options: Any) -> Result:
        """Solve this relaxation and refine its points, with any `backend` or `time_limit`."""
        for name in options:
            if name not in _SOLVING_OPTIONS:
                raise InputError(f"solve takes {', '.join(_SOLVING_OPTIONS)}, not {name!r}")
        settings = PolynomialOptions.of(asdict(self._options) | {"order": self.order} | options)
        began = time.perf_counter()
        return solve(self._problem, settings, False, self._symbols, began, self._compiled)


def relax(
    objective: Any,
    constraints: Iterable[Any] = (),
    *,
    complex_variables: Iterable[Any] = (),
    integer_variables: Iterable[Any] = (),
    variables: Iterable[Any] | None = None,
    **options: Any,
) -> Relaxation:
    """Compile what `minimize` would solve at `order`, by default the least, and do not solve it.

    `variables` orders the symbols, which are otherwise sorted by name.
    """
    from polyopf.readers.symbolic import read_sympy

    read = read_sympy(
        objective,
        constraints,
        variables=variables,
        complex_variables=complex_variables,
        integer_variables=integer_variables,
    )
    if read.families:
        raise InputError(f"{read.families[0].label}: ForAll has no single relaxation; use minimize")
    return replace(relax_problem(read.problem, **options), _symbols=read.symbols)


def relax_problem(problem: Problem, **options: Any) -> Relaxation:
    """As `relax`, for a `Problem`."""
    settings = PolynomialOptions.of(options)
    compiled = compile_one(derive_bounds(problem), settings)
    return Relaxation(compiled.plan.top_order, problem, compiled, settings, None)


def _index(what: str, index: Any, count: int) -> int:
    if isinstance(index, bool) or not hasattr(index, "__index__") or not 0 <= index < count:
        raise InputError(f"there is no {what} {index!r}: there are {count}, counted from 0")
    return int(index)
