"""The stopping rules of §4.5, and the solutions that they put together."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._krylov.pairs import Pair
from .._result import Status


@dataclass(frozen=True)
class Rules:
    """The paper's tolerances, and what ``solve`` adds to them."""

    eps_radius: float
    eps_hard: float
    #: ν is small where ‖x‖ is at least this; the paper has ‖g‖/ε_ν.
    large_norm: float
    eps_alpha: float
    eps_interior: float
    max_iterations: int
    #: The part of ‖(A − λI)x + g‖ that the errors of the eigenpairs may cause.
    accuracy: float
    #: The smallest change of α that rounding lets the eigenpairs see.
    resolution: float = 0.0
    #: If given, rules 3 and 4 stop on this bound on ‖(A − λI)x + g‖ instead.
    residual: float | None = None
    #: Look for ‖x‖ = radius, whatever the sign of λ.
    equality: bool = False
    #: Ask for eigenpairs of full accuracy from the start.
    careful: bool = False
    #: With λ₂ − λ₁ this wide, each Lanczos step gains a digit, so rule 1 is cheap to meet in full.
    wide_gap: float = math.inf

    @property
    def rounding(self) -> float:
        """A safe allowance for the rounding in α or λ."""
        return 8 * self.resolution


@dataclass(frozen=True)
class Outcome:
    """x = Σ weight·u over ``terms``. An interior solution is left to the caller."""

    rule: Status
    value: float
    terms: tuple[tuple[float, Pair], ...]
    #: A bound on ‖(A − λI)x + g‖, if the pairs were exact.
    residual: float = 0.0

    @property
    def error(self) -> float:
        """What the errors of the pairs add to the residual."""
        return sum(abs(weight) * pair.error for weight, pair in self.terms)


def is_small(pair: Pair, radius: float, rules: Rules) -> bool:
    """§4.2's test of ν. An x near the region is never set aside, whatever the units."""
    return pair.norm >= max(rules.large_norm, 2 * radius)


def from_lowest(pair: Pair, radius: float, rules: Rules) -> Outcome | None:
    """Rules 2 and 1. Only the lowest pair may pass, for only its λ keeps A − λI semidefinite."""
    # With λ > 0 the solution is shorter than x, so x may be a little too long.
    limit = radius * (1 + rules.eps_radius) if pair.value > 0 else radius
    if not rules.equality and pair.norm < limit and pair.value > -rules.eps_interior:
        return Outcome(Status.INTERIOR, 0.0, ((1 / pair.nu, pair),))
    if abs(pair.norm - radius) <= rules.eps_radius * radius and (pair.value <= 0 or rules.equality):
        return Outcome(Status.BOUNDARY, pair.value, ((1 / pair.nu, pair),))
    return None


def quasi_optimal(first: Pair, second: Pair, radius: float, rules: Rules) -> Outcome | None:
    """Rule 3: the mix of two eigenvectors that lies on the boundary (Theorem 3.2)."""
    if first.rough and second.value - first.value >= rules.wide_gap:
        return None
    square, share = 1 + radius * radius, first.nu**2 + second.nu**2
    if square * share < 1:
        return None
    root, scale = math.sqrt(square * share - 1), share * math.sqrt(square)
    mixes = [
        ((first.nu - s * second.nu) / scale, (second.nu + s * first.nu) / scale)
        for s in (root, -root)
    ]
    tau1, tau2 = min(mixes, key=lambda mix: abs(mix[1]))
    gap = max(second.value - first.value, 0.0)
    value = first.value + gap * tau2**2
    residual = gap * abs(tau2) * math.sqrt(square)
    if rules.residual is None:
        objective = (value * square - first.alpha) / 2
        eta = rules.eps_hard / (1 - rules.eps_hard)
        good = gap * tau2**2 * square <= -2 * eta * objective
    else:
        good = residual <= rules.residual
    if not good or (value > 0 and not rules.equality):
        return None
    terms = ((tau1 * math.sqrt(square), first), (tau2 * math.sqrt(square), second))
    return Outcome(Status.QUASI_OPTIMAL, value, terms, residual)


def between(short: Pair, long: Pair, overlap: float, radius: float) -> Outcome:
    """Rule 4: from p, the last x inside, step to the boundary along the last one outside.

    The step is z = u − ν·p. In the hard case ν = 0, and this is the paper's p + τz. It also
    covers the near-hard case, and its residual is |τ|·‖u‖ times the difference of the λ.
    """
    p_p, p_u = short.norm**2, overlap / short.nu
    p_z = p_u - long.nu * p_p
    z_z = max(long.rest**2 - long.nu * (p_u + p_z), 0.0)
    tau = step_to_sphere(radius * radius - p_p, p_z, z_z) or 0.0
    terms = (((1 - tau * long.nu) / short.nu, short), (tau, long))
    residual = abs(tau * long.rest * (long.value - short.value))
    return Outcome(Status.SMALL_INTERVAL, short.value, terms, residual)


def step_to_sphere(room: float, p_z: float, z_z: float) -> float | None:
    """The τ of least size with ‖p + τz‖² = ‖p‖² + room, or None if the line misses."""
    radicand = p_z * p_z + z_z * room
    if not radicand > 0:
        return None
    return room / (p_z + (1 if p_z >= 0 else -1) * math.sqrt(radicand))
