"""The Jacobian from values of the residual, with no point outside the bounds.

Columns that share no row are taken in one evaluation (Curtis, Powell and Reid, J. Inst. Math.
Appl. 13, 1974).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..._backends import libraries
from ..._backends.vectors.space import Array
from ..._operators import sparse
from ..._trs.box.box import Box

#: A step is this power of the values' precision, times the variable's size.
_POWERS = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1}
# A variable's typical size is the change that would move the residual by so many times its terms.
_MARGIN = 100.0
# A column that rounding has hidden is taken again, at a step with this power of the precision.
_LONG_POWER = 1 / 5


class DifferenceJacobian:
    def __init__(
        self,
        scheme: str,
        evaluate: Callable[[Iterable[Array]], Iterator[Array]],
        spaces: tuple[Any, Any],
        box: Box | None,
        eps: float,
        sizes: Array | None,
        shares: Array | None,
        sparsity: Any,
    ) -> None:
        """``evaluate`` gives the residual at real points, and its imaginary part at complex ones.

        ``eps`` is the precision of its values. ``sizes`` and ``shares`` are the user's ``x_scale``
        and ``diff_step``.
        """
        self._scheme, self._evaluate, self._box = scheme, evaluate, box
        self._domain, self._range = spaces
        self._eps, self._shares = eps, shares
        #: The relative error of an entry.
        self.precision = eps if scheme == "cs" else eps ** (1 - _POWERS[scheme])
        self._largest_sizes = self._sizes = 1.0 if sizes is None else sizes
        self._largest_terms = 0.0
        self._pattern = None
        groups = np.arange(self._domain.n)
        if sparsity is not None:
            self._pattern = _pattern_of(sparsity, (self._range.n, self._domain.n))
            groups = _colours(self._pattern)
        self._groups, self._count = groups, int(groups.max()) + 1
        self._placed_groups = self._domain.indices(groups)

    def learn(self, x: Array, residual_norm: float, columns: Array) -> None:
        """A long column shows that its variable is far smaller than 1, and needs a shorter step."""
        xp = self._domain.xp
        terms = residual_norm + self._domain.dot(columns, xp.abs(x))
        self._largest_terms = max(self._largest_terms, _MARGIN * terms)
        if self._largest_terms:
            excess = columns * self._largest_sizes / self._largest_terms
            self._sizes = self._largest_sizes / xp.maximum(excess, xp.ones_like(excess))

    def at(self, x: Array, residual: Array) -> Any:
        xp = self._domain.xp
        sizes = xp.maximum(xp.abs(x), 0 * x + self._sizes)
        steps = self._eps ** _POWERS[self._scheme] * sizes
        if self._shares is not None:
            wanted = self._shares * xp.abs(x)
            steps = xp.where(x + wanted != x, wanted, steps)
        with np.errstate(all="ignore"):
            changes, divisors = self._changes(x, residual, self._scheme, steps, range(self._count))
            if self._pattern is None:
                return self._dense(x, residual, sizes, list(changes), divisors)
            pattern, table = self._pattern, np.array([libraries.to_host(c) for c in changes])
            rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
            values = table[self._groups[pattern.indices], rows]
            values /= libraries.to_host(divisors)[pattern.indices]
        return scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def _dense(
        self, x: Array, residual: Array, sizes: Array, changes: list[Array], divisors: Array
    ) -> Array:
        """A change that is lost in rounding would make any x look stationary."""
        xp, norm = self._domain.xp, self._range.norm
        matrix = xp.stack(changes).T / divisors
        if self._scheme == "cs" or self._shares is not None:
            return matrix
        rounding = 10 * self._eps * norm(residual)
        if hidden := [column for column, change in enumerate(changes) if norm(change) < rounding]:
            steps = self._eps**_LONG_POWER * sizes
            longer, divisors = self._changes(x, residual, "3-point", steps, hidden)
            for column, change in zip(hidden, longer, strict=True):
                if norm(change) < np.inf:
                    matrix[:, column] = change / divisors[column]
        return matrix

    def _changes(
        self, x: Array, residual: Array, scheme: str, steps: Array, groups: Sequence[int]
    ) -> tuple[Iterable[Array], Array]:
        """A change of the residual for each group, and what each column's part is divided by."""
        xp, box = self._domain.xp, self._box
        if scheme == "cs":
            return self._values(x + 0j, x + 1j * steps, groups), steps
        reach = 1 if scheme == "2-point" else 2
        ahead, is_central = x + steps, None
        if box is not None:
            above, below = box.upper - x, x - box.lower
            is_central = xp.minimum(above, below) >= steps
            inward = xp.where(
                above >= below, xp.minimum(steps, above / reach), -xp.minimum(steps, below / reach)
            )
            ahead = box.project(xp.where(is_central, ahead, x + inward))
        # The step that was really taken. A fixed variable takes none, and its column is zero.
        taken = ahead - x
        divisors = xp.where(taken == 0, xp.ones_like(x), taken)
        near = [value - residual for value in self._values(x, ahead, groups)]
        if scheme == "2-point":
            return near, divisors
        other = x - taken
        if box is not None:
            other = box.project(xp.where(is_central, other, x + 2 * taken))
        far = (value - residual for value in self._values(x, other, groups))
        return map(self._second_order(is_central), groups, near, far), 2 * divisors

    def _second_order(self, is_central: Any) -> Callable[[int, Array, Array], Array]:
        """From the changes at h and at −h, or else at h and at 2h, it gives 2h times the slope."""
        if is_central is None:
            return lambda group, near, far: near - far
        sided = ~libraries.to_host(is_central)

        def combined(group: int, near: Array, far: Array) -> Array:
            if self._pattern is None:
                return (4 * near if sided[group] else near) - far
            rows = self._pattern @ (sided & (self._groups == group)).astype(float)
            return self._range.adopt(np.where(rows > 0, 4.0, 1.0)) * near - far

        return combined

    def _values(self, x: Array, moved: Array, groups: Sequence[int]) -> Iterator[Array]:
        where, placed = self._domain.xp.where, self._placed_groups
        return self._evaluate(where(placed == group, moved, x) for group in groups)


def _pattern_of(sparsity: Any, shape: tuple[int, int]) -> Any:
    if sparse.is_sparse(sparsity):
        sparsity = sparse.on_host(sparsity)
    else:
        sparsity = np.atleast_2d(libraries.to_host(sparsity))
    if sparsity.shape != shape:
        raise ValueError(f"jac_sparsity must have shape {shape}, not {sparsity.shape}")
    return scipy.sparse.csr_array(scipy.sparse.csr_array(sparsity) != 0, dtype=float)


def _colours(pattern: Any) -> np.ndarray:
    """Each column in turn takes the first colour that none of its rows has yet."""
    columns = pattern.tocsc()
    starts, rows = columns.indptr.tolist(), columns.indices
    # The bits of a row's number are the colours that it has.
    used, colours = [0] * pattern.shape[0], np.empty(pattern.shape[1], np.int64)
    for column in range(pattern.shape[1]):
        own, taken = rows[starts[column] : starts[column + 1]].tolist(), 0
        for row in own:
            taken |= used[row]
        first_free = ~taken & (taken + 1)
        colours[column] = first_free.bit_length() - 1
        for row in own:
            used[row] |= first_free
    return colours
