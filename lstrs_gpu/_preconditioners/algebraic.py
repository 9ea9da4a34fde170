"""Algebraic multigrid: the levels are made on the host, and our kernels run the cycle."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.vectors.space import Array, Product
from . import aggregation, costs, slow_modes
from .aggregation import Hierarchy, Scaled
from .cycle import cycle, v_cycle
from .inverse import Builder, Inverse
from .nodes import Nodes, find_nodes
from .pencil import Pencil, TooLarge, row_sums
from .probing import with_short_indices

# For each entry of A: the levels and their transfers on the device, and their set-up on the host.
_DEVICE_BYTES, _HOST_BYTES = 45, 100
_LEARNING_STEPS = 8
_STREAM = 1 << 11


class Algebraic(Builder):
    name = "multigrid"

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, space = pencil, pencil.space
        n, count = space.size / space.ranks.count, pencil.entries.count / space.ranks.count
        if 4 * count >= 2**31:
            raise TooLarge("for the preconditioner, A is too large for PyAMG's 32-bit indices")
        pencil.require_room("'multigrid'", _HOST_BYTES * (count + n), on_host=True)
        size = (_HOST_BYTES if space.on_host else _DEVICE_BYTES) * (count + n)
        pencil.require_room("'multigrid'", size)
        self.vectors = pencil.in_vectors(size)
        self.setup_cost = costs.algebraic_set_up(space, count)
        self.apply_cost = costs.algebraic_cycle(space, count)
        self._nodes = find_nodes(pencil.pattern)
        self.setup_products = _LEARNING_STEPS * int(space.ranks.largest(_rotations(self._nodes)))
        self._learning_cost = self.apply_cost + costs.learning_step(space, count)
        #: The slow modes that have been learned, which serve every shift.
        self._learned: np.ndarray | None = None
        self._cycles, self._fills_in = 0, False

    @property
    def first_cost(self) -> float:
        """Learning needs a hierarchy of its own."""
        learning = self.setup_cost + self.setup_products * self._learning_cost
        return self.setup_cost + learning * (self.setup_products > 0)

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        pencil, ranks = self.pencil, self.pencil.space.ranks
        space, matrix, self._cycles = pencil.space.alone(pencil.space.n), pencil.at(multiplier), 0
        if not space.n:
            apply: Product = space.copy
        elif hierarchy := self._classical(matrix, multiplier):
            apply = _cycle_on(space, hierarchy)
        else:
            apply = self._aggregated(space, matrix)
        return Inverse(pencil.in_ball(apply), multiplier, cycles=int(ranks.largest(self._cycles)))

    def _classical(self, matrix: Any, multiplier: float) -> Hierarchy | None:
        if self._fills_in or not aggregation.is_like_a_laplacian(row_sums(matrix)):
            return None
        # Turn what makes the matrix indefinite into its absolute value.
        lift = 2 * np.maximum(-matrix.sum(axis=1), 0)
        sizes = np.abs(matrix.diagonal())
        lift += 100 * self.pencil.space.eps * np.where(sizes > 0, sizes, np.median(sizes) or 1.0)
        hierarchy = aggregation.classical(self.pencil.at(multiplier, lift))
        self._fills_in = hierarchy is None
        return hierarchy

    def _aggregated(self, space: Backend, matrix: Any) -> Product:
        nodes = self._nodes
        embedding, matrix = nodes.embedding(space.n), with_short_indices(matrix)
        if nodes.slots is not None:
            matrix = embedding @ matrix @ embedding.T
        finest = aggregation.scaled(matrix.tobsr((nodes.size,) * 2), space.eps)
        inner = space.alone(matrix.shape[0])
        modes = np.tile(np.eye(nodes.size), (nodes.total, 1)) * embedding.sum(axis=1)[:, None]
        del matrix
        if self._learned is None:
            self._learned = self._learn(inner, finest, modes)
        hierarchy = aggregation.smoothed_aggregation(
            finest, np.hstack([modes, self._learned]), space.eps
        )
        solve = _cycle_on(inner, hierarchy)
        # A⁻¹ = S (SᵀA S)⁻¹ Sᵀ
        scaling = embedding.T @ aggregation.block_diagonal(finest.blocks).tocsr()
        up, down = (
            where.product(scipy.sparse.csr_array(m, dtype=space.precision))
            for where, m in ((space, scaling), (inner, scaling.T))
        )
        return lambda v: up(solve(down(v)))

    def _learn(self, space: Backend, finest: Scaled, constants: np.ndarray) -> np.ndarray:
        """The slow modes of a cycle that knows only the constants."""
        count = _rotations(self._nodes)
        # At least half of the products that may be taken are left to the solve.
        steps = int(min(_LEARNING_STEPS, self.spare_products / (2 * count or 1)))
        if not count or steps < 2:
            return constants[:, :0]
        solve = _cycle_on(space, aggregation.smoothed_aggregation(finest, constants, space.eps))
        generator = np.random.default_rng(space.seed_sequence(self.pencil.seed, _STREAM))

        def cycles(columns: np.ndarray) -> np.ndarray:
            self._cycles += count
            solved = [libraries.to_host(solve(space.adopt(v))) for v in columns.T]
            return np.stack(solved, axis=1, dtype=np.float64)

        start = generator.standard_normal((space.n, count))
        found = slow_modes.lowest_modes(finest.matrix.__matmul__, cycles, start, steps)
        return finest.to_unscaled(found)


def _rotations(nodes: Nodes) -> int:
    """How many modes to learn: as many as a body with such nodes has rotations."""
    if nodes.size * nodes.total <= 4 * aggregation.COARSEST:
        return 0
    return min(nodes.size * (nodes.size - 1) // 2, 3)


def _cycle_on(space: Backend, hierarchy: Hierarchy) -> Product:
    levels, coarsest = [], hierarchy.matrices[-1]
    for matrix, interpolation in zip(hierarchy.matrices, hierarchy.interpolations, strict=False):
        levels.append(space.matrix_level(matrix, interpolation))
        space = space.alone(interpolation.shape[1])
    if space.n <= 4 * aggregation.COARSEST:
        return v_cycle(space, levels, coarsest.toarray())
    # Coarsening stops early only where the diagonal is all that is left.
    sums = abs(coarsest) @ np.ones(space.n)
    weights = space.adopt(1 / np.where(sums > 0, sums, 1.0))

    def bottom(b: Array) -> Array:
        return weights * b

    return partial(cycle, levels, bottom)
