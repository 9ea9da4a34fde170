"""Lanczos on vectors so short that Python's calls cost more than the arithmetic."""

from __future__ import annotations

import math

from .recurrence import PlainRecurrence
from .watch import Watch


class ShortRecurrence(PlainRecurrence):
    """The steps of ``PlainRecurrence``, to the bit, written out as calls to BLAS."""

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        space, operator, n = self.space, self.operator, self.space.n
        assert space.short_blas is not None
        dot, axpy, scal = space.short_blas
        only_divides = type(self)._normalise is PlainRecurrence._normalise  # noqa: SLF001
        lend, lends, doubted = operator.lend, operator.lends, not operator.symmetric
        alphas, betas, kept, ends_at = self.alphas, self.betas, self.kept, watch.ends_at
        least, most, pause = space.safe_square, space.huge, math.sqrt(space.eps)
        previous, current, last = self.previous, self.current, self._carried(len(alphas))
        for _ in range(count):
            w = axpy(previous, lend(current).copy() if lends else lend(current), n, -last)
            alpha = dot(w, current)
            if doubted:
                self.defects.append(dot(w, previous))
            w = axpy(current, w, n, -alpha)
            safe = least < (square := dot(w, w)) < most
            beta = math.sqrt(square) if safe else space.length(w)
            if safe and only_divides:
                w = scal(1 / beta, w)
            else:
                w, beta = self._normalise(w, beta)
            self.previous = previous = current
            self.current = current = w
            alphas.append(alpha)
            betas.append(beta)
            if keep:
                kept.append(w)
            if not beta > pause * (abs(alpha) + last) or ends_at(alpha, beta):
                break
            last = beta
