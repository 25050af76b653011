"""What a relaxation will cost, known before it is built."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from polyopf.backends.protocol import Backend, Guarded
from polyopf.conic import Cones, ConicProgram
from polyopf.errors import RelaxationSizeError, TooLargeError
from polyopf.machine import free_memory
from polyopf.model import Problem
from polyopf.options import Options

# The compiler and the checker hold a few dozen terms for each entry of a block.
_BUILD_BYTES_PER_ROW = 1000
_USABLE_SHARE = 0.8  # of the free memory, since the estimates are rough


class _Rates(NamedTuple):
    """The terms of a solve's seconds.

    `row` goes with a power of the rows. `square` and `cube` go with those powers of a block's
    entries, for a Hermitian and for a real block. A large real one mostly repeats its moments.
    """

    row: float
    square: tuple[float, float]
    cube: tuple[float, float]


# Fitted to cone, first-order and second-order relaxations of grids, and to dense generic ones.
# Most solves are within a factor of two, up to 8,387 buses and blocks of side 58.
_SCHUR = _Rates(7.5e-7, (4e-7, 1.2e-7), (8e-11, 1e-11))
_CLARABEL = _Rates(1.8e-6, (3.4e-6, 6e-7), (6e-11, 6e-11))
_ROW_POWER = 1.25  # a larger program has more fill, and needs more iterations
_SCHUR_OVERHEAD = 0.015  # seconds, of the smallest solve
_ITERATIONS = 20  # of a usual solve by `schur`
# Seconds for 2000 iterations of SCS. Their number varies a hundredfold.
_SCS_PER_ROW = 4e-4
_SCS_PER_CUBED_SIDE = 1e-6


def needed_memory(cones: Cones, backend: Backend | None) -> float:
    """Bytes to build a relaxation and, given a backend, to solve it."""
    return _BUILD_BYTES_PER_ROW * cones.rows + (backend.memory(cones) if backend else 0.0)


def check_memory(cones: Cones, backend: Backend | None) -> None:
    """Raise `TooLargeError` if a relaxation over these cones would not fit in memory."""
    needed = needed_memory(cones, backend)
    free = free_memory()
    if needed > _USABLE_SHARE * free:
        can_be_built = needed_memory(cones, None) <= _USABLE_SHARE * free
        is_scs = backend is not None and backend.name == "scs"
        raise RelaxationSizeError(
            f"the relaxation is too large for memory: its largest block has side "
            f"{max(cones.semidefinite, default=1):,}, and it needs about {needed / 1e9:,.1f} GB "
            f"where {free / 1e9:.1f} GB are free",
            *(["the scs backend"] if can_be_built and not is_scs else []),
        )


def check_program_memory(program: ConicProgram, backend: Guarded) -> None:
    """Raise `TooLargeError` if the backend expects to need more memory than is free."""
    needed = backend.program_memory(program)
    free = free_memory()
    if needed > _USABLE_SHARE * free:
        raise TooLargeError(
            f"it needs about {needed / 1e9:,.1f} GB of memory, where {free / 1e9:.1f} GB are free"
        )


@contextmanager
def size_advice(problem: Problem, options: Options) -> Iterator[None]:
    """If a relaxation is too large, add to the error the options that made it larger."""
    try:
        yield
    except RelaxationSizeError as error:
        cause, *remedies = error.args
        least_order = (problem.polynomials.degrees.max(initial=1) + 1) // 2
        lower = ["a lower order"] if (options.order or 0) > least_order else []
        # With one clique, no sparsity of the problem helps.
        remedies = ["it without dense", *lower] if options.dense else [*lower, *remedies]
        raise RelaxationSizeError(cause, *remedies) from None


def iteration_work(cones: Cones) -> float:
    """About how many seconds an iteration of `schur` takes; mainly for comparing plans."""
    entries = cones.semidefinite_entries
    scalars = cones.zero + cones.nonnegative + sum(cones.second_order)
    return _seconds(_SCHUR, cones, scalars + entries.sum(), entries) / _ITERATIONS


def solve_seconds(cones: Cones, backend: Backend) -> float:
    """About how many seconds a whole solve takes on one thread. A plug-in counts as Clarabel."""
    sides = np.array(cones.semidefinite, float)
    if backend.name in ("auto", "schur"):
        return _SCHUR_OVERHEAD + _ITERATIONS * iteration_work(cones)
    if backend.name == "scs":
        return _SCS_PER_ROW * cones.rows + _SCS_PER_CUBED_SIDE * float((sides**3).sum())
    return _seconds(_CLARABEL, cones, cones.rows, sides * (sides + 1) / 2)


def _seconds(rates: _Rates, cones: Cones, rows: float, entries: np.ndarray) -> float:
    """The seconds of a solve at these rates, given its rows and each block's real entries."""
    hermitian = np.zeros(len(entries), bool)
    hermitian[list(cones.hermitian)] = True
    square, cube = (np.where(hermitian, *pair) for pair in (rates.square, rates.cube))
    return float(rates.row * rows**_ROW_POWER + square @ entries**2 + cube @ entries**3)
