"""A pylops-mpi operator that acts on x, as one on this rank's slices."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.vectors.space import Array
from . import distributed


def is_distributed_operator(value: Any) -> bool:
    library = sys.modules.get("pylops_mpi")
    stacked = library is not None and isinstance(value, library.MPIStackedLinearOperator)
    return stacked or distributed.is_pylops_operator(value)


class SliceView:
    """Its vectors are laid out as x is, of which this rank has ``columns`` entries.

    Learning the layout of its images takes one product. A stack of images is laid end to end.
    """

    def __init__(self, name: str, operator: Any, space: Backend, columns: int) -> None:
        self._operator, self.dtype = operator, operator.dtype
        library, comm = sys.modules["pylops_mpi"], operator.base_comm
        if comm.Get_size() != space.ranks.count:
            raise ValueError(f"{name} is a pylops-mpi operator, so pass its communicator as comm")
        counts = space.ranks.gather(columns)
        if sum(counts) != operator.shape[1]:
            raise ValueError(f"{name} has shape {operator.shape}, but x has {sum(counts)} entries")
        # Of an x that every rank holds whole, rank 0 owns all entries.
        whole = len(counts) > 1 and not any(counts[1:])
        x = library.DistributedArray(
            sum(counts),
            comm,
            partition=library.Partition.BROADCAST if whole else library.Partition.SCATTER,
            local_shapes=None if whole else [(count,) for count in counts],
            engine=libraries.name_of(space.xp),
            dtype=np.result_type(self.dtype, space.precision),
        )
        x.local_array[...] = 0
        image = operator.matvec(x)
        self._wrap_x, self._wrap_image = _wrapper(x), _wrapper(image)
        self.shape = (_flat_slice(image).size, columns)

    def matvec(self, v: Array) -> Array:
        return _flat_slice(self._operator.matvec(self._wrap_x(v)))

    def rmatvec(self, u: Array) -> Array:
        return _flat_slice(self._operator.rmatvec(self._wrap_image(u)))


def _flat_slice(vector: Any) -> Array:
    if distributed.is_pylops_array(vector):
        return distributed.local_slice(vector).ravel()
    parts = [_flat_slice(part) for part in vector.distarrays]
    return libraries.namespace_of(parts[0]).concatenate(parts)


def _wrapper(model: Any) -> Callable[[Array], Any]:
    """The inverse of ``_flat_slice``, for vectors laid out as ``model`` is."""
    if distributed.is_pylops_array(model):
        return distributed.local_part(model)[1]
    wrappers, stack, comm = list(map(_wrapper, model.distarrays)), type(model), model.base_comm
    ends = np.cumsum([0, *(_flat_slice(part).size for part in model.distarrays)]).tolist()
    return lambda u: stack(
        [wrap(u[ends[j] : ends[j + 1]]) for j, wrap in enumerate(wrappers)], comm
    )
