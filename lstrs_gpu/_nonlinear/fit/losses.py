"""Robust losses: the cost is ½ Σ c²ρ(rᵢ²/c²), where c is ``f_scale``.

With z = r²/c², the gradient is Jᵀ(ρ′r), and Gauss-Newton's Hessian is JᵀWJ with the weights
w = ρ′ + 2zρ″ (Triggs and others, "Bundle adjustment: a modern synthesis", 2000, section 4.3).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from ..._backends.vectors.space import Array
from ..._operators import arrays

#: From the array namespace and z, it gives ρ, ρ′ and ρ″.
Rule: TypeAlias = Callable[[Any, Array], tuple[Array, Array, Array]]


def _soft_l1(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root / (1 + z)


def _huber(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    is_outlier = z > 1
    root = xp.sqrt(xp.where(is_outlier, z, xp.ones_like(z)))
    bend = xp.where(is_outlier, -0.5 / root / root / root, xp.zeros_like(z))
    return xp.where(is_outlier, 2 * root - 1, z), 1 / root, bend


def _cauchy(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return xp.log1p(z), slope, -slope * slope


def _arctan(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return xp.atan(z), slope, -2 * z * slope * slope


_RULES: dict[str, Rule] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Loss:
    def __init__(self, loss: Any, f_scale: float) -> None:
        """``loss`` is the name of one that is not linear, or the user's function."""
        self._loss, self._scale = loss, f_scale

    def terms(self, space: Any, r: Array) -> Array:
        """Each residual's share of the cost."""
        return self._at(space, (r / self._scale) ** 2)[0] * (self._scale**2 / 2)

    def weights(self, space: Any, r: Array) -> tuple[Array, Array]:
        """ρ′, and w."""
        z = (r / self._scale) ** 2
        _, slope, bend = self._at(space, z)
        return slope, slope + 2 * z * bend

    def _at(self, space: Any, z: Array) -> tuple[Array, Array, Array]:
        if not callable(self._loss):
            return _RULES[self._loss](space.xp, z)
        rows = self._loss(space.for_user(space.copy(z)))
        if not isinstance(rows, list | tuple):
            rows = arrays.real_array("the value of loss", rows)
            rows = [rows[k, ...] for k in range(rows.shape[0] if rows.ndim else 0)]
        rows = [arrays.real_array("the value of loss", row) for row in rows]
        if [tuple(row.shape) for row in rows] != [(space.n,)] * 3:
            raise ValueError(f"loss must return ρ, ρ′ and ρ″, as an array of shape (3, {space.n})")
        value, slope, bend = map(space.adopt, rows)
        return value, slope, bend


def loss_of(loss: Any, f_scale: Any) -> Loss | None:
    """None for plain least squares."""
    if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *_RULES))):
        raise ValueError(f"loss must be a function, or one of linear, {', '.join(_RULES)}")
    return None if loss == "linear" else Loss(loss, arrays.positive_number("f_scale", f_scale))
