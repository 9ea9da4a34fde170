"""Collectives that carry a flag, so that an exception on one rank reaches all."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._extras import require
from ..libraries import memory_errors
from ..system.machine import cpu_quota
from ..system.ranks import Ranks
from .halo import Halo
from .operator import DistributedOperator
from .post import Post

# How long a failed rank waits for the others, which may be stuck in the user's own messages.
_PATIENCE_SECONDS = float(os.environ.get("LSTRS_GPU_MPI_PATIENCE", 20))
_SLOTS = 4
# Before MPI 4, all that a rank sends or receives in one call must be under 2³¹ bytes.
_MESSAGE_BYTES = 1 << 28


@cache
def _blas_pools() -> ThreadpoolController:
    """Finding them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@dataclass
class _Shared:
    """What the calls on one communicator have in common, since they nest: minimize solves."""

    post: Post
    #: How many blocks of ``together`` are open.
    depth: int = 0
    #: An error that all ranks are raising, and the outermost block for which they know that.
    known: BaseException | None = None
    known_depth: int = 0


@cache
def _shared_key(mpi: Any) -> int:
    return int(mpi.Comm.Create_keyval(delete_fn=lambda _, __, shared: shared.post.close()))


def _shared_by(mpi: Any, comm: Any) -> _Shared:
    """It is made once, and goes when the user frees the communicator."""
    if (shared := comm.Get_attr(_shared_key(mpi))) is None:
        comm.Set_attr(_shared_key(mpi), shared := _Shared(Post(mpi, comm)))
    return shared


class MpiRanks(Ranks):
    """Every collective opens with the same four-number sum, whose last slot is the flag.

    A rank that fails therefore needs to join only one more sum, wherever the others are. Its alarm
    sends those that wait for a halo on to that sum.
    """

    halo, joined = staticmethod(Halo), staticmethod(DistributedOperator)

    def __init__(self, comm: Any) -> None:
        self.mpi = require("mpi4py.MPI", "mpi", "comm")
        if not hasattr(comm, "Iallreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.comm, self.rank, self.count = comm, comm.Get_rank(), comm.Get_size()
        self._shared = _shared_by(self.mpi, comm)
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        places = self.gather((self.mpi.Get_processor_name(), cores))
        here = [rank for rank, place in enumerate(places) if place[0] == places[self.rank][0]]
        self.on_this_machine, self.place_on_machine = len(here), here.index(self.rank)
        # Ranks that the launcher pinned to cores of their own compete with nobody.
        rivals = sum(not cores or not set(cores).isdisjoint(places[rank][1]) for rank in here)
        self._cores = max(min(len(cores) or os.cpu_count() or 1, cpu_quota()) // rivals, 1)

    def share_of_cores(self, threads: int) -> int:
        return min(threads, self._cores)

    def total(self, *values: float) -> tuple[float, ...]:
        if len(values) >= _SLOTS:
            return tuple(self.total_array(np.array(values)).tolist())
        mine, sums = np.zeros(_SLOTS), np.empty(_SLOTS)
        mine[: len(values)] = values
        self.comm.Iallreduce(mine, sums).Wait()
        if sums[-1]:
            raise self._agree_on_failure(None)
        return tuple(sums[: len(values)].tolist())

    def total_array(self, values: np.ndarray) -> np.ndarray:
        mine = np.ascontiguousarray(values, dtype=np.float64)
        sums = np.empty_like(mine)
        self.total()
        self.comm.Allreduce(mine, sums)
        return sums

    def largest(self, value: float) -> float:
        return float(np.max(self.gather(float(value))))

    def gather(self, value: Any) -> list[Any]:
        self.total()
        return self.comm.allgather(value)

    def exchange(self, parcels: list[np.ndarray]) -> list[np.ndarray]:
        # Ranks may differ in their type of index, so count each number as the widest.
        length = max(_MESSAGE_BYTES // (8 * self.count), 1)
        longest = max(self.gather(max(parcel.size for parcel in parcels)))
        rounds = [
            self.comm.alltoall([parcel[first : first + length] for parcel in parcels])
            for first in range(0, max(longest, 1), length)
        ]
        return [np.concatenate(pieces) for pieces in zip(*rounds, strict=True)]

    def swap(self, receives: Sequence[tuple[int, Any]], sends: Sequence[tuple[int, Any]]) -> None:
        """Messages with neighbours. Each item is a rank and a buffer."""
        if not self._shared.post.swap(receives, sends):
            self.total()  # It raises the error behind the alarm.

    def sharers(self, resource: Hashable) -> int:
        own = (self.mpi.Get_processor_name(), resource)
        return self.gather(own).count(own)

    @contextmanager
    def together(self) -> Iterator[None]:
        # BLAS threads spin while they wait, so with more of them than cores a call takes 100 times
        # as long.
        pools = _blas_pools()
        crowded = [pool["filepath"] for pool in pools.info() if pool["num_threads"] > self._cores]
        shared = self._shared
        shared.depth += 1
        try:
            with pools.select(filepath=crowded).limit(limits=self._cores):
                yield
            self.total()
        except BaseException as error:
            if error is not shared.known or shared.depth < shared.known_depth:
                self._announce(error)
            raise
        finally:
            shared.depth -= 1
            if not shared.depth:
                shared.known = None  # Its traceback holds the vectors.

    def _announce(self, error: BaseException) -> None:
        mine, sums = np.zeros(_SLOTS), np.empty(_SLOTS)
        mine[-1] = 1.0
        self._shared.post.raise_alarm()
        request, deadline = self.comm.Iallreduce(mine, sums), time.monotonic() + _PATIENCE_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(error)
                print(f"lstrs-gpu: rank {self.rank} failed alone; aborting", file=sys.stderr)
                sys.stderr.flush()
                self.comm.Abort(1)
            time.sleep(1e-3)
        self._agree_on_failure(error)

    def _agree_on_failure(self, error: BaseException | None) -> BaseException:
        """What this rank is to raise: its own error, or else a copy of the first."""
        shared = self._shared
        report = None if error is None else (shared.depth, *_described(error, self.rank))
        # Of the ranks that have failed, the one that has left the most blocks.
        reports = filter(None, self.comm.allgather(report))
        shared.known_depth, kind, message = min(reports, key=lambda found: found[0])
        shared.post.clear()
        shared.known = kind(message) if error is None else error
        return shared.known


def _described(error: BaseException, rank: int) -> tuple[type[BaseException], str]:
    """A plain type and a message, which any rank can unpickle."""
    kinds = (ValueError, TypeError, KeyboardInterrupt)
    kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
    lines = [f"on rank {rank}, {type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
    return MemoryError if isinstance(error, memory_errors(error)) else kind, "\n".join(lines)
