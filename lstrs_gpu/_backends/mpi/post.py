"""Messages between neighbours, whose wait a rank that has failed can cut short."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

_DATA, _ALARM, _END = range(3)
# Where ranks share a core, the one that is waited for must get its turn.
_give_way = getattr(os, "sched_yield", lambda: None)


class Post:
    """It has a communicator of its own, so that no message of the user's can meet one of ours."""

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._mpi, self._comm = mpi, comm.Dup()
        self._others = [rank for rank in range(comm.Get_size()) if rank != comm.Get_rank()]
        #: Sends that nobody may be waiting for. They keep their buffers alive until ``clear``.
        self._unfinished: list[Any] = []

    def swap(self, receives: Sequence[tuple[int, Any]], sends: Sequence[tuple[int, Any]]) -> bool:
        """Each item is a rank and a buffer. False if an alarm came instead."""
        mpi, comm, incoming, outgoing = self._mpi, self._comm, list[Any](), list[Any]()
        try:
            incoming += [comm.Irecv(buffer, rank, _DATA) for rank, buffer in receives]
            outgoing += [comm.Isend(buffer, rank, _DATA) for rank, buffer in sends]
            while not mpi.Request.Testall(incoming + outgoing):
                if comm.Iprobe(mpi.ANY_SOURCE, _ALARM):
                    return False
                _give_way()
            return True
        finally:
            self._unfinished += filter(None, outgoing)
            for request in filter(None, incoming):
                request.Cancel()
                request.Wait()

    def raise_alarm(self) -> None:
        self._tell_all(_ALARM)

    def clear(self) -> None:
        """On every rank, after an alarm: drop the messages that are still under way."""
        mpi, comm, status = self._mpi, self._comm, self._mpi.Status()
        self._tell_all(_END)
        for rank in self._others:
            tag = _DATA
            while tag != _END:
                comm.Probe(rank, mpi.ANY_TAG, status)
                tag = status.Get_tag()
                comm.Recv(bytearray(status.Get_count(mpi.BYTE)), rank, tag)
        mpi.Request.Waitall(self._unfinished)
        self._unfinished.clear()

    def _tell_all(self, tag: int) -> None:
        self._unfinished += [self._comm.Isend(b"", rank, tag) for rank in self._others]

    def close(self) -> None:
        self._comm.Free()
