"""Messages between neighbours, whose wait a rank that has failed can cut short."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

_DATA, _ALARM, _END = range(3)


class Post:
    """It has a communicator of its own, so that no message of the user's can meet one of ours."""

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._mpi, self._comm = mpi, comm.Dup()
        self._others = [rank for rank in range(comm.Get_size()) if rank != comm.Get_rank()]
        #: Sends that nobody may be waiting for. They keep their buffers alive until ``clear``.
        self._unfinished: list[Any] = []

    def swap(self, receives: Sequence[tuple[int, Any]], sends: Sequence[tuple[int, Any]]) -> bool:
        """Each item is a rank and a buffer. False if an alarm came instead."""
        mpi, comm = self._mpi, self._comm
        incoming, outgoing = [comm.Irecv(bytearray(), mpi.ANY_SOURCE, _ALARM)], list[Any]()
        try:
            incoming += [comm.Irecv(buffer, rank, _DATA) for rank, buffer in receives]
            outgoing += [comm.Isend(buffer, rank, _DATA) for rank, buffer in sends]
            requests = incoming + outgoing
            # Waitany gives the place of a request that has ended, and the alarm's is 0.
            is_whole = all(mpi.Request.Waitany(requests) for _ in requests[1:])
        finally:
            self._unfinished += filter(None, outgoing)
            withdrawn = [self._withdraw(request) for request in incoming if request]
        return is_whole and all(withdrawn)

    def _withdraw(self, receive: Any) -> bool:
        """False if its message has come after all."""
        status = self._mpi.Status()
        receive.Cancel()
        receive.Wait(status)
        return bool(status.Is_cancelled())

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
