"""What a front end gives, to have certificates of its problem written and checked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from polyopf.model import Problem
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Prover
from polyopf.proofs.statement import Statement


@dataclass(frozen=True, eq=False)
class Subject:
    """Only `statement`, `judge` and `relaxation` are trusted."""

    statement: Statement

    width: int
    """The number of entries in a point of a `Proof`."""

    completed: Callable[[np.ndarray], Iterable[complex]]
    """From such a point to the values of the statement's variables."""

    derivations: Callable[[], Iterable[tuple[Problem, Callable[[Prover], Derivation]]]]
    """The problems that a search may have relaxed, each with its derivation from the statement."""

    judge: Callable[[np.ndarray], tuple[float, float]] | None = None
    """A second opinion on the value and the violation at the statement's variables."""

    relaxation: str = ""
    """Why a feasible point of the statement, with its conditions, need not be one of the user's."""
