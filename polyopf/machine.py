"""The memory and the cores that this process may use."""

from contextlib import suppress
from pathlib import Path

import psutil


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
