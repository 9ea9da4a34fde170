"""Where reductions are written on the device, so that one copy brings many to the host."""

from __future__ import annotations

from collections.abc import Sequence

import cupy
import numpy as np

from ..vectors.space import Scalar

# A fetch starts a new page if less than the second count is left, so the next needs only one.
_PAGE, _RESERVE = 1024, 128


class ScalarPages:
    """Hands out neighbouring cells of a page. A cell is never reused, and keeps its page alive."""

    def __init__(self) -> None:
        self._page: cupy.ndarray | None = None
        self._used = _PAGE

    def take(self, count: int) -> list[Scalar]:
        """Consecutive cells, as 0-d arrays."""
        if self._page is None or self._used + count > _PAGE:
            self._page, self._used = cupy.empty((max(count, _PAGE),), dtype=np.float64), 0
        page, first = self._page, self._used
        self._used += count
        return [page[j] for j in range(first, first + count)]

    def fetch(self, scalars: Sequence[Scalar]) -> np.ndarray | None:
        """Their values by one copy, or None unless they are all on the present page."""
        if (page := self._page) is None or not len(scalars):
            return None
        origin = page.data.ptr
        cells = [(scalar.data.ptr - origin) >> 3 for scalar in scalars]
        first, last = min(cells), max(cells)
        if first < 0 or last >= page.size:
            return None
        if self._used > _PAGE - _RESERVE:
            self._page = None
        return page[first : last + 1].get()[[cell - first for cell in cells]]
