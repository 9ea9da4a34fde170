"""Where the Jacobian comes from: the user, autograd, or differences."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backends import autograd, libraries
from ..._backends.vectors.space import Array
from ..._operators import adapters, arrays, rectangular
from ..._trs.box.box import Box
from .. import checks
from ..bounds import extended
from ..differences import Line
from ..objective import LARGEST_BY_DIFFERENCES
from .difference_jacobian import DifferenceJacobian
from .jacobian import Jacobian, JacobianProducts
from .residuals import Bound, Residuals

# Up to so many variables and entries, autograd's products are made into a matrix.
_LARGEST_FORMED, _MOST_ENTRIES = 64, 1 << 22
_STREAM = 56


class Jacobians:
    def __init__(
        self, residuals: Residuals, jac: Bound | str | None, box: Box | None, **stepping: Any
    ) -> None:
        """``stepping`` holds the ``sizes``, ``shares`` and ``sparsity`` for any differences."""
        self._residuals, self._jac, self._box, self._stepping = residuals, jac, box, stepping
        self._spaces = (residuals.variables.space, residuals.range)
        self.njev = 0
        #: A sentence for the result's message, if autograd has had to give way.
        self.note = ""
        self.differences: DifferenceJacobian | None = None
        if jac is None:
            residuals.use_autograd()
        if not callable(jac) and residuals.autograd is None:
            self._use_differences(jac if isinstance(jac, str) else "2-point")

    def _use_differences(self, scheme: str) -> None:
        residuals = self._residuals
        self.differences = DifferenceJacobian(
            scheme, residuals.at_each, self._spaces, self._box, residuals.eps, **self._stepping
        )

    @property
    def is_users(self) -> bool:
        return callable(self._jac)

    @property
    def precision(self) -> float:
        return self.differences.precision if self.differences else self._residuals.eps

    def first(self, x: Array, residual: Array) -> Jacobian:
        """The Jacobian at the start, where its source is checked."""
        if self._residuals.autograd is not None:
            try:
                self._check_autograd(x, residual)
            except autograd.AutogradError as error:
                if self._spaces[0].n > LARGEST_BY_DIFFERENCES:
                    raise ValueError(
                        f"autograd fails on fun ({error}). Mend that, or pass jac"
                    ) from error
                self.note = f"Autograd fails ({error}), so differences stood in."
                self._residuals.autograd = None
                self._use_differences("2-point")
        jacobian = self.at(x, residual)
        if self.is_users:
            jacobian.require_true_adjoint(0)
        return jacobian

    def at(self, x: Array, residual: Array) -> Jacobian:
        self.njev += 1
        if self.differences is not None:
            return Jacobian(self.differences.at(x, residual), *self._spaces)
        if callable(self._jac):
            given = self._jac(self._residuals.variables.for_user(x))
            return Jacobian(self._checked(given), *self._spaces)
        jacobian, (domain, range_) = self._by_autograd(x), self._spaces
        is_small = domain.n <= _LARGEST_FORMED and domain.n * range_.n <= _MOST_ENTRIES
        return jacobian.formed() if is_small else jacobian

    def _checked(self, given: Any) -> Any:
        residuals, shape = self._residuals, (self._spaces[1].n, self._spaces[0].n)
        if type(given) is np.ndarray and given.shape == shape and given.dtype.kind == "f":
            return given
        variables = residuals.variables
        if variables.is_like_x0(given) and not (hasattr(given, "shape") or _is_table(given, shape)):
            given = self._from_blocks(given)
        if isinstance(given, list | tuple | int | float) or adapters.is_dense(given):
            given = arrays.real_array("the value of jac", given)
            is_flat = given.ndim < 2 and 1 in shape and math.prod(given.shape) == math.prod(shape)
            if is_flat or tuple(given.shape) == (*residuals.shape, *variables.shape):
                given = libraries.namespace_of(given).reshape(given, shape)
        given = adapters.as_matrix("the value of jac", given)
        rectangular.require_operator(given, "the value of jac")
        if tuple(given.shape) != shape:
            raise ValueError(
                f"the value of jac has shape {tuple(given.shape)}, but must have {shape}: a row "
                "for each residual, and a column for each variable"
            )
        return given

    def _from_blocks(self, blocks: Any) -> Array:
        """From the structure of x0, with the derivatives by each array in that array's place."""
        nest, range_ = self._residuals.variables.nest, self._spaces[1]
        assert nest is not None
        parts = []
        for path, block in nest.matched("the value of jac", blocks):
            block = range_.adopt(arrays.real_array(path, block))
            if tuple(block.shape[:1]) not in ((range_.n,), self._residuals.shape[:1]):
                raise ValueError(
                    f"{path} has shape {tuple(block.shape)}, but needs {range_.n} rows"
                )
            parts.append(range_.xp.reshape(block, (range_.n, -1)))
        return range_.xp.concat(parts, axis=1)

    def _by_autograd(self, x: Array) -> Jacobian:
        (domain, range_), source = self._spaces, self._residuals.autograd
        assert source is not None
        products = source.products(domain.for_user(domain.copy(x)))
        return Jacobian(JacobianProducts((range_.n, domain.n), *products), domain, range_)

    def _check_autograd(self, start: Array, residual: Array) -> None:
        """Autograd takes a cut graph for a flat function, so it is compared with differences."""
        (domain, range_), residuals = self._spaces, self._residuals
        eps, own = residuals.eps, domain.xp.abs(start)
        if range_.norm(residuals.uncounted(start) - residual) > eps**0.5 * range_.norm(residual):
            raise ValueError(checks.NOISY)
        if not math.isfinite(domain.norm(self._by_autograd(start).adjoint(residual))):
            raise autograd.AutogradError(
                "it is not finite at x0, as for a norm at zero or a branch of where() not taken"
            )
        # A step of the usual size may be far too long for a variable that is small.
        if all(self._is_refuted(start, sizes) for sizes in (own + 1, own + (own == 0))):
            raise ValueError(f"autograd's Jacobian is not that of fun. {autograd.CUT_GRAPH}")

    def _is_refuted(self, start: Array, sizes: Array) -> bool:
        (domain, range_), residuals, box = self._spaces, self._residuals, self._box
        eps, sizes = residuals.eps, sizes if box is None else domain.xp.minimum(sizes, box.width)
        # The start itself is often a kink, as zero is for abs and ReLU.
        x = start + 1e-3 * sizes * domain.gaussian(0, _STREAM)
        x, direction = x if box is None else box.project(x), sizes * domain.gaussian(0, _STREAM + 1)

        def sample(t: float) -> Array:
            y = x + t * direction
            return residuals.uncounted(y) if box is None else extended(box, residuals.uncounted, y)

        jacobian, here = self._by_autograd(x), sample(0.0)
        claimed = jacobian.forward(direction)
        if not math.isfinite(range_.norm(here)):
            return False
        if not math.isfinite(range_.norm(claimed)):
            raise autograd.AutogradError(
                "it gives NaN, as a branch of where() may even if it is not taken"
            )
        try:
            jacobian.require_true_adjoint(0)
        except ValueError as error:
            raise autograd.AutogradError("its products with J and with Jᵀ disagree") from error
        line = Line(sample, here, eps * range_.norm(here), range_.norm)
        estimates = (line.cubic(eps ** (1 / 3) * factor) for factor in (1.0, 1 / 8, 8.0))
        return all(
            range_.norm(e.value - claimed) > 0.05 * e.variation + 10 * e.error > 0
            for e in estimates
        )


def _is_table(given: Any, shape: tuple[int, int]) -> bool:
    """Whether it is a whole matrix, written as lists of numbers."""
    is_listed = isinstance(given, list | tuple) and len(given) == shape[0]
    return is_listed and all(
        isinstance(row, list | tuple) and len(row) == shape[1] for row in given
    )
