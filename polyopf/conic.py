"""The standard form, as plain records: minimize `c'y + offset` subject to `A y + b` in `K`."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Cones:
    """The product cone `K`, in row order: zero, nonnegative, second-order, semidefinite.

    A second-order cone of size n holds `(t, x)` with `|x| <= t`. A semidefinite cone of side n
    holds a real symmetric matrix as n(n+1)/2 rows in the order of `np.tril_indices(n)`, with the
    off-diagonal entries times sqrt(2), so that inner products of matrices and of rows agree.

    `hermitian` is a hint that a solver may ignore. It numbers the semidefinite cones that hold a
    Hermitian matrix of side k as `[[Re, -Im], [Im, Re]]` without row and column k (from 0).
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    hermitian: tuple[int, ...] = ()

    @property
    def semidefinite_entries(self) -> np.ndarray:
        """How many real numbers determine each semidefinite cone's matrix."""
        sides = np.array(self.semidefinite, float)
        embedded = np.isin(np.arange(len(sides)), self.hermitian)
        return np.where(embedded, (sides + 1) ** 2 / 4, sides * (sides + 1) / 2)

    @property
    def rows(self) -> int:
        triangles = sum(side * (side + 1) // 2 for side in self.semidefinite)
        return self.zero + self.nonnegative + sum(self.second_order) + triangles


@dataclass(frozen=True)
class ConicProgram:
    """Minimize `c'y + offset` over free `y`, subject to `A y + b` in `cones`.

    A solver may ignore the last two fields. Each row of `cliques` marks columns that share cones.
    With `y = basis @ u`, the normal equations are better conditioned in `u`.
    """

    c: np.ndarray
    A: sparse.csc_array
    b: np.ndarray
    cones: Cones
    offset: float = 0.0
    cliques: sparse.csr_array | None = None
    basis: sparse.csr_array | None = None


@dataclass(frozen=True)
class Hints:
    """What the caller knows. A solver may ignore all of it.

    Values are in the program's own units, offset included. A solve that `enough` or `futile` ends
    early returns a usable iterate with the status `inaccurate`.
    """

    threads: int = 1

    enough: float = math.inf
    """Stop once the multipliers would certify this much, with their residuals allowed for."""

    futile: float = -math.inf
    """Stop once the optimum is clearly under this."""

    warm: bool = False
    """The program has the variables and cones of an earlier one that this backend solved.

    Its numbers may differ, and a few inequalities may have come or gone. One that has the very
    same object as `A` needs no hint.
    """

    thin: bool = False
    """Some inequalities leave almost no interior, so multipliers will be far above the costs."""


NO_HINTS = Hints()


class ConicStatus(StrEnum):
    """What the solver claims. It is a hint, never evidence.

    `solved` met the tolerance, and `inaccurate` stopped short with an iterate worth reading.
    `infeasible` has a ray in `z`, and `unbounded` one in `y`. `time_limit` and `interrupted` were
    stopped, and `failed` gave up: whatever `z` they return still gives a bound.
    """

    SOLVED = "solved"
    INACCURATE = "inaccurate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


@dataclass(frozen=True)
class ConicSolution:
    """A solver's last iterate: the point `y`, and multipliers `z` in the dual cone with `A'z = c`.

    If the status is `infeasible`, `z` is a ray: `A'z = 0` and `b'z < 0`. If it is `unbounded`,
    `y` is one: `A y` is in the cones and `c'y < 0`. Both arrays are always finite and of full
    length; they are zero where the solver gave nothing. `seconds` is the time of the solve.
    """

    status: ConicStatus
    y: np.ndarray
    z: np.ndarray
    seconds: float
    iterations: int = 0
