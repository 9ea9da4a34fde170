"""Collectives that carry a flag, so that an exception on one rank reaches all."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._extras import require
from ..system.machine import cpu_quota
from ..system.ranks import Ranks
from .halo import Halo
from .operator import DistributedOperator

# How long a failed rank waits for the others, which may be stuck in the user's own messages.
_PATIENCE_SECONDS = float(os.environ.get("LSTRS_GPU_MPI_PATIENCE", 20))
_SLOTS = 4
# Before MPI 4, all that a rank sends or receives in one call must be under 2³¹ bytes.
_MESSAGE_BYTES = 1 << 28


@cache
def _blas_pools() -> ThreadpoolController:
    """Finding them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


class MpiRanks(Ranks):
    """Every collective opens with the same four-number sum, whose last slot is the flag.

    A rank that fails therefore needs to join only one more sum, wherever the others are.
    """

    halo, joined = staticmethod(Halo), staticmethod(DistributedOperator)

    def __init__(self, comm: Any) -> None:
        self.mpi = require("mpi4py.MPI", "mpi", "comm")
        if not hasattr(comm, "Iallreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.comm, self.rank, self.count = comm, comm.Get_rank(), comm.Get_size()
        self._known_to_all: BaseException | None = None
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        places = comm.allgather((self.mpi.Get_processor_name(), cores))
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
            self._known_to_all = self._first_failure(None)
            raise self._known_to_all
        return tuple(sums[: len(values)].tolist())

    def total_array(self, values: np.ndarray) -> np.ndarray:
        self.total()
        mine = np.ascontiguousarray(values, dtype=np.float64)
        sums = np.empty_like(mine)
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

    def sharers(self, resource: Hashable) -> int:
        own = (self.mpi.Get_processor_name(), resource)
        return self.gather(own).count(own)

    @contextmanager
    def together(self) -> Iterator[None]:
        # BLAS threads spin while they wait, so with more of them than cores a call takes 100 times
        # as long.
        pools = _blas_pools()
        crowded = [pool["filepath"] for pool in pools.info() if pool["num_threads"] > self._cores]
        try:
            with pools.select(filepath=crowded).limit(limits=self._cores):
                yield
        except BaseException as error:
            if error is not self._known_to_all:
                self._announce(error)
            raise
        self.total()

    def _announce(self, error: BaseException) -> None:
        mine, sums = np.zeros(_SLOTS), np.empty(_SLOTS)
        mine[-1] = 1.0
        request, deadline = self.comm.Iallreduce(mine, sums), time.monotonic() + _PATIENCE_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(error)
                print(f"lstrs-gpu: rank {self.rank} failed alone; aborting", file=sys.stderr)
                sys.stderr.flush()
                self.comm.Abort(1)
            time.sleep(1e-3)
        self._first_failure(error)
        self._known_to_all = error

    def _first_failure(self, error: BaseException | None) -> BaseException:
        kinds = (ValueError, TypeError, MemoryError, KeyboardInterrupt)
        report = None
        if error is not None:
            kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
            report = (kind, f"on rank {self.rank}, {type(error).__name__}: {error}")
        kind, message = next(found for found in self.comm.allgather(report) if found)
        return kind(message)
