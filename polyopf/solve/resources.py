"""What a relaxation will cost, known before it is built."""

from contextlib import suppress
from pathlib import Path

import psutil

from polyopf.backends import Backend
from polyopf.conic import Cones
from polyopf.errors import TooLargeError

# The compiler and the checker hold a few dozen terms for each entry of a block.
_BUILD_BYTES_PER_ROW = 1000
_USABLE_SHARE = 0.8  # of the free memory, since the estimates are rough


def free_memory() -> float:
    """Bytes that this process can still take, within its container's and its own limits."""
    free, process = float(psutil.virtual_memory().available), psutil.Process()
    used = process.memory_info()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup", name).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, limit - used.vms)
    return free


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
