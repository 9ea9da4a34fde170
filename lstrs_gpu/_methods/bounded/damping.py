"""A limit on how far μ may move on one face, for a search that cycles between faces.

Each face pulls μ to its own value, which may be far from the solution's. At a steady μ the method
minimises one convex function, and cannot cycle. So the limit halves whenever μ turns back, and
grows again while μ presses on in one direction.
"""

from __future__ import annotations

import math

# Faces without progress after which the limit applies, and its widest value, in log μ.
_IDLE_FACES, _WIDEST = 12, 8.0


class Damping:
    def __init__(self) -> None:
        #: The last μ at a change of face that was neither 0 nor ∞, and the last change of log μ.
        self._centre, self._change = 1.0, 0.0
        self._width, self._idle = math.inf, 0
        #: Whether the last μ was held back.
        self.is_binding = False

    def limited(self, multiplier: float) -> float:
        factor = math.exp(self._width)
        limited = min(max(multiplier, self._centre / factor), self._centre * factor)
        self.is_binding = limited != multiplier
        return limited

    def note_progress(self) -> None:
        self._idle = 0

    def recentre(self, multiplier: float) -> None:
        """At a change of face."""
        is_finite, self._idle = 1e-100 < multiplier < 1e100, self._idle + 1
        change = math.copysign(_WIDEST, multiplier - 1)
        if is_finite:
            change, self._centre = math.log(multiplier / self._centre), multiplier
        if change * self._change < 0 and self._idle > _IDLE_FACES:
            self._width = min(self._width, max(abs(change), abs(self._change)), _WIDEST) / 2
        elif self.is_binding:
            self._width = 1.5 * self._width if self._width < _WIDEST else math.inf
        self._change = change or self._change
