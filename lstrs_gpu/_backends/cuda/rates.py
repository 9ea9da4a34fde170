"""How fast a device can be, from the attributes that its driver reports. Nothing is timed."""

from __future__ import annotations

import functools
from typing import NamedTuple

import cupy

#: The five-point Lanczos step has 18 floating-point instructions for the 4 words that it moves.
INSTRUCTIONS_PER_WORD = 4.5
# The share of a peak rate that a good kernel is assumed to reach.
_ATTAINED = 0.8
# Values of the runtime's enumeration cudaDeviceAttr.
_CLOCK_KHZ, _PROCESSORS, _MEMORY_CLOCK_KHZ, _BUS_BITS = 13, 16, 36, 37
_MAJOR, _MINOR, _FLOAT32_TO_FLOAT64 = 75, 76, 87


class Rates(NamedTuple):
    """Peak bytes, and instructions in each float type, for each second."""

    bandwidth: float
    float32: float
    float64: float

    def arithmetic_limit(self, itemsize: int) -> float:
        """The bytes for each second that a Lanczos step could move if only arithmetic counted."""
        return itemsize * (self.float64 if itemsize == 8 else self.float32) / INSTRUCTIONS_PER_WORD

    def seconds_per_word(self, itemsize: int) -> float:
        return itemsize / (_ATTAINED * min(self.bandwidth, self.arithmetic_limit(itemsize)))


# These stand in for a rate that the driver does not report.
_MIDDLING = Rates(bandwidth=6e11, float32=8e12, float64=4e12)


@functools.cache
def rates_of(device: int) -> Rates:
    def attribute(number: int) -> int:
        try:
            return int(cupy.cuda.runtime.deviceGetAttribute(number, device))
        except RuntimeError:
            return 0

    major, minor = attribute(_MAJOR), attribute(_MINOR)
    lanes = 64 if major == 7 or (major, minor) in ((6, 0), (8, 0)) else 128
    float32 = 1e3 * attribute(_CLOCK_KHZ) * attribute(_PROCESSORS) * lanes
    ratio = attribute(_FLOAT32_TO_FLOAT64)
    return Rates(
        # The bus carries data twice in each cycle of the memory's clock.
        2e3 * attribute(_MEMORY_CLOCK_KHZ) * attribute(_BUS_BITS) / 8 or _MIDDLING.bandwidth,
        float32 or _MIDDLING.float32,
        float32 / ratio if float32 and ratio else _MIDDLING.float64,
    )
