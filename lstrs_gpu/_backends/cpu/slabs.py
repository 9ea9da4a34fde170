"""Memory for the bases of middling problems, kept between solves.

There a page fault for every 4 KiB of a new basis vector costs as much as the step that
writes it. At most 64 MiB is kept.
"""

from __future__ import annotations

import weakref
from collections import deque

import numpy as np

SLAB_BYTES = 4 << 20
_spare: deque[np.ndarray] = deque(maxlen=16)


def lease(precision: type[np.floating]) -> np.ndarray:
    """A slab, which comes back once it and all its views are gone."""
    try:
        slab = _spare.pop()
    except IndexError:
        slab = np.empty(SLAB_BYTES, np.uint8)
    # Through a memoryview, so that views hold on to the lease and not to the slab itself.
    leased = np.frombuffer(slab.data, precision)
    weakref.finalize(leased, _spare.append, slab)
    return leased
