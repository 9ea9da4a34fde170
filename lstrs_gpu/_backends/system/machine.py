"""How much host memory and how many cores this process may take."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def free_host_memory() -> int:
    """Free bytes, within the container's limit and the address-space limit."""
    import psutil

    free = min(int(psutil.virtual_memory().available), _free_in_cgroups())
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            free = min(free, limit - psutil.Process().memory_info().vms)
    return max(free, 0)


def _free_in_cgroups() -> int:
    """Containers and batch systems set a limit that the machine's own figures do not show."""
    free = sys.maxsize
    for group in _groups("memory"):
        limits = [int(w) for name in _MEMORY_LIMITS for w in _words(group / name) if w.isdigit()]
        if limits and min(limits) < free:
            # Cached files are given back on demand, so only anonymous memory counts as used.
            words = _words(group / "memory.stat")
            usage = dict(zip(words[::2], words[1::2], strict=False))
            used = usage.get("anon") or usage.get("total_rss") or usage.get("rss") or 0
            free = min(free, min(limits) - int(used))
    return free


@functools.cache
def cpu_quota() -> int:
    """The cores' worth of time that the control groups allow. More threads would be throttled."""
    cores = sys.maxsize
    for group in _groups("cpu"):
        version_1 = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        words = _words(group / "cpu.max") or version_1
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of those above, in versions 1 and 2."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, own = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            path = Path(own.lstrip("/"))
            for mount in {controllers, controller if controllers else ""}:
                yield from (_CGROUPS / mount / group for group in (path, *path.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
