"""How much host memory this process can still take."""

from __future__ import annotations

import sys
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def free_host_memory() -> int:
    """Free bytes, within the container's limit and the address-space limit."""
    import psutil

    free = min(int(psutil.virtual_memory().available), _free_in_cgroup())
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            free = min(free, limit - psutil.Process().memory_info().vms)
    return max(free, 0)


def _free_in_cgroup() -> int:
    """Containers and batch systems set a limit that the machine's own figures do not show."""
    try:
        own = Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/")
    except OSError:
        return sys.maxsize
    free = sys.maxsize
    for group in (Path(own), *Path(own).parents):
        try:
            limit = int((_CGROUP / group / "memory.max").read_text())
            usage = (_CGROUP / group / "memory.stat").read_text().split()
            free = min(free, limit - int(usage[usage.index("anon") + 1]))
        except (OSError, ValueError):
            continue
    return free
