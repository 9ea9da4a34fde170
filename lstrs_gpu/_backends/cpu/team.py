"""Threads that run one kernel side by side, and how they wait for each other.

Numba's own pools will not do: the OpenMP one kills a forked child, and the portable one
aborts when two threads use it at once. Plain threads around kernels that release the GIL
survive both, and change nobody's thread settings.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numba
import numpy as np

from ..system.machine import cpu_quota
from .jit import helper, inlined
from .lanes import first_of, observe, publish, yield_core

# Each member's counter has a cache line to itself. The first line holds the flag to give up.
_LINE = 16
_SPINS = 4000


class _Worker:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[Any] = SimpleQueue()
        threading.Thread(target=self._serve, name="lstrs-gpu", daemon=True).start()

    def _serve(self) -> None:
        while True:
            self._do(*self.jobs.get())

    def _do(self, kernel: Callable[..., Any], args: Any, board: np.ndarray, done: Any) -> None:
        outcome = None
        try:
            kernel(*args)
        except BaseException as error:
            board[0], outcome = 1, error
        _idle.append(self)
        done.put(outcome)


_idle: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def allowed_threads() -> int:
    """Numba's thread count: ``NUMBA_NUM_THREADS``, or what ``set_num_threads`` last set.

    It never exceeds the CPU quota, since members that wait for a throttled one only spin.
    """
    try:
        numba.threading_layer()
    except ValueError:
        # Asking Numba would start a pool that we do not use.
        return min(int(numba.config.NUMBA_NUM_THREADS), cpu_quota())
    return min(int(numba.get_num_threads()), cpu_quota())


def run(kernel: Callable[..., Any], members: int, *args: Any) -> Any:
    """Call ``kernel(*args, board, member, members)`` on each member; return member 0's value."""
    board = np.zeros(_LINE * (members + 1), dtype=np.int64)
    done: SimpleQueue[BaseException | None] = SimpleQueue()
    pending, errors = 0, []
    try:
        for member in range(1, members):
            try:
                worker = _idle.pop()
            except IndexError:
                worker = _Worker()
            worker.jobs.put((kernel, (*args, board, member, members), board, done))
            pending += 1
        value = kernel(*args, board, 0, members)
    except BaseException:
        board[0] = 1
        raise
    finally:
        # The kernels hold bare addresses, so nothing may be freed while one still runs.
        while pending:
            try:
                outcome = done.get()
                pending -= 1
            except KeyboardInterrupt as interrupt:
                outcome = interrupt
            if outcome is not None:
                errors.append(outcome)
    if errors:
        raise errors[0]
    return value


@inlined
def report(board: Any, member: int, progress: int) -> None:
    publish(first_of(board), _LINE * (member + 1), progress)


@helper
def await_progress(board: Any, member: int, progress: int) -> None:
    counters, spins = first_of(board), 0
    while observe(counters, _LINE * (member + 1)) < progress and observe(counters, 0) == 0:
        spins += 1
        if spins > _SPINS:
            yield_core()


@helper
def barrier(board: Any, member: int, members: int) -> None:
    arrival = first_of(board)[_LINE * (member + 1)] + 1
    report(board, member, arrival)
    for other in range(members):
        await_progress(board, other, arrival)


@inlined
def share(count: int, member: int, members: int) -> tuple[int, int]:
    """This member's range out of ``count`` equal items."""
    return count * member // members, count * (member + 1) // members
