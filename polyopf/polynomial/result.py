"""What `minimize` and `maximize` return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from polyopf.model import Problem
from polyopf.model.certificate import Certificate
from polyopf.polynomial.verification import minimized, save_certificate
from polyopf.proofs.files import Evidence
from polyopf.proofs.for_all import ForAllEvidence

if TYPE_CHECKING:
    from polyopf.polynomial.squares import SosCertificate

SCHEMA = "polyopf.polynomial-result/1"
_MOST_POINTS = 8  # that a notebook shows
_MOST_COORDINATES = 12  # of each of them


@dataclass(frozen=True)
class Attempt:
    """One relaxation that was solved, and the bound that it gave.

    `solver_status` is the conic solver's `ConicStatus`, or None for a step of another kind.
    """

    step: str
    bound: float | None
    seconds: float
    solver_status: str | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """What a search found. A minimization has `lower_bound`, and a maximization `upper_bound`.

    `minimizers` are the feasible points that tie for the best `value`: within `gap` of the optimum.
    `flat` says that the rank test, or the tree, left no room for others. `certified`
    says that the bound, or infeasibility, has a proof that the exact checker accepts.
    """

    status: str
    message: str
    value: float | None
    lower_bound: float | None
    upper_bound: float | None
    gap: float | None
    certified: bool
    max_violation: float | None
    minimizers: list[dict[Any, float | complex]]
    flat: bool
    seconds: dict[str, float]
    rounds: list[Attempt] = field(repr=False)
    maximize: bool = field(repr=False)
    _problem: Problem = field(repr=False)
    _certificate: Evidence | None = field(repr=False)
    _points: np.ndarray = field(repr=False)
    _estimate: Certificate | None = field(repr=False)
    _squares: Callable[[float], tuple[Evidence | None, float]] = field(repr=False)
    _symbols: tuple[Any, ...] | None = field(repr=False)
    _for_all: ForAllEvidence | None = field(default=None, repr=False)
    _seems_unbounded: bool = field(default=False, repr=False)
    _stopped: bool = field(default=False, repr=False)
    """Whether the time limit or an interrupt ended the search."""

    @property
    def x(self) -> np.ndarray | None:
        """The cheapest of the `minimizers` as an array, in the order of its keys; else None."""
        if not self.minimizers:
            return None
        costs = [self._problem.value(point) for point in self._points]
        return np.array(list(self.minimizers[int(np.argmin(costs))].values()))

    @cached_property
    def certificate(self) -> SosCertificate | None:
        """The sums of squares behind the bound, or infeasibility.

        After a proof of another kind they are sought now, for up to 10 s. None if there are none.
        """
        from polyopf.polynomial.squares import sos_certificate  # imports SymPy

        certificate = self._estimate or self._certificate
        bound = minimized(self)[1]
        if certificate is not None and not isinstance(certificate, Certificate):
            certificate, proven = self._squares(np.inf if bound is None else bound)
            bound = None if bound is None else min(bound, proven)
        if not isinstance(certificate, Certificate):
            return None
        return sos_certificate(self._problem, certificate, bound, self._symbols)

    def save_certificate(self, path: str | PathLike[str]) -> None:
        """Write the points and the exact proof, which `verify` checks without a solver."""
        save_certificate(self, path)

    def _repr_html_(self) -> str:
        """The table that a notebook shows: the verdict, its figures and the first points."""
        proven = "certified" if self.certified else "uncertified"
        figures = (
            ("value", self.value, ".10g"),
            (f"{proven} lower bound", self.lower_bound, ".10g"),
            (f"{proven} upper bound", self.upper_bound, ".10g"),
            ("gap", self.gap, ".2e"),
        )
        rows = [(self.status, self.message)]
        rows += [(name, format(value, spec)) for name, value, spec in figures if value is not None]
        for place, point in enumerate(self.minimizers[:_MOST_POINTS], 1):
            coordinates = [f"{name} = {value:.6g}" for name, value in point.items()]
            if (left := len(coordinates) - _MOST_COORDINATES) > 0:
                coordinates[_MOST_COORDINATES:] = [f"and {left:,} more"]
            rows.append((f"point {place} of {len(self.minimizers)}", ", ".join(coordinates)))
        cells = "".join(
            f'<tr><th>{escape(name)}</th><td style="text-align: left">{escape(words)}</td></tr>'
            for name, words in rows
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON: None for what is absent, and a complex number as `[re, im]`."""
        plain = "status", "message", "value", "lower_bound", "upper_bound", "certified", "gap"
        names = self._problem.variables.names[: -len(self._problem.lifts) or None]
        return {
            "schema": SCHEMA,
            **{name: getattr(self, name) for name in (*plain, "max_violation", "maximize", "flat")},
            "minimizers": [
                {
                    name: [x.real, x.imag] if isinstance(x, complex) else x
                    for name, x in zip(names, point.values(), strict=True)
                }
                for point in self.minimizers
            ],
            "seconds": dict(self.seconds),
            "rounds": [asdict(attempt) for attempt in self.rounds],
        }
