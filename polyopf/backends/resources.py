"""What a relaxation will cost, known before it is built."""

from polyopf.backends.protocol import Backend
from polyopf.conic import Cones
from polyopf.errors import TooLargeError
from polyopf.machine import free_memory

# The compiler and the checker hold a few dozen terms for each entry of a block.
_BUILD_BYTES_PER_ROW = 1000
_USABLE_SHARE = 0.8  # of the free memory, since the estimates are rough


def needed_memory(cones: Cones, backend: Backend | None) -> float:
    """Bytes to build a relaxation and, given a backend, to solve it."""
    return _BUILD_BYTES_PER_ROW * cones.rows + (backend.memory(cones) if backend else 0.0)


def check_memory(cones: Cones, backend: Backend | None) -> None:
    needed, free = needed_memory(cones, backend), free_memory()
    if needed > _USABLE_SHARE * free:
        raise TooLargeError(
            f"the relaxation is too large for memory: its largest block has side "
            f"{max(cones.semidefinite, default=1):,}, and it needs about {needed / 1e9:,.1f} GB "
            f"where {free / 1e9:.1f} GB are free; try a lower order, not dense, or the scs backend"
        )


def iteration_work(cones: Cones) -> float:
    """About how many seconds an interior-point iteration takes; mainly for comparing plans."""
    entries = cones.semidefinite_entries
    return float((8e-11 * entries**3 + 5e-8 * entries**2 + 3e-6 * entries).sum())


def solve_seconds(cones: Cones, backend: Backend) -> float:
    """About how many seconds a whole solve takes on one thread."""
    slowness = {"clarabel": 10.0, "scs": 30.0}.get(backend.name, 1.0)
    return slowness * 30 * (iteration_work(cones) / 4 + 1e-6 * cones.rows)
