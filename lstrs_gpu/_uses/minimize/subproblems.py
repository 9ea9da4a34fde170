"""The quadratic models of a minimisation: those that give steps, and those that are certified."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backends import libraries
from ..._backends.vectors.space import Array, Product
from ..._operators import adapters, arrays, sparse
from ..._operators.explicit import NotSymmetricError
from ..._result import Halt, Status
from ..._solver.box.restriction import restricted
from ..._solver.model import Model, NegativeCurvature
from ..._solver.state.problem import GROSS_ASYMMETRY
from .differences import SAFETY
from .norms import Norm
from .point import CurvatureTolerance, Point
from .products import DifferenceProducts, MeasuredProducts

OPTIONS = ("backend", "eigensolver", "max_matvecs", "memory", "preconditioner", "seed")
# The accuracy to which a direction of negative curvature is an eigenvector.
_DIRECTION_RTOL = 0.01


class UnusableHessian(Exception):
    """It is not finite, or far from symmetric."""


class OutOfProducts(Exception):
    """``max_matvecs`` did not allow a certificate."""


class Certified(NamedTuple):
    #: No eigenvalue of the Hessian lies below minus this.
    tolerance: float
    by_differences: bool
    #: Whether the error of the differences is as large as the Hessian, as it is on a kink.
    is_vague: bool = False


class Subproblems:
    def __init__(self, space: Any, norm: Norm, options: dict[str, Any]) -> None:
        self._space, self.norm, self._options = space, norm, options
        #: The last model in the norm of the trust region, whose preconditioner may serve again.
        self._earlier: Model | None = None

    def require_workable(self, has_entries: bool) -> None:
        """Refuses options that would fail only once a certificate or a step needs them."""
        named = self._options.get("preconditioner")
        if isinstance(named, str) and named != "auto" and not has_entries:
            raise TypeError(
                f"preconditioner {named!r} needs the entries of the Hessian: give a hess that "
                "returns a matrix or a Stencil, or pass a Preconditioner"
            )

    def for_steps(self, hessian: Any, point: Point, rtol: float) -> Model:
        norm, gradient = self.norm.options_on(point.free), point.restrict(point.gradient)
        options = {**self._options, **norm, "rtol": rtol, "certify": False, "free": point.free}
        self._earlier, _ = self._model(hessian, gradient, self._earlier, options)
        return self._earlier

    def product(self, hessian: Any, free: Array | None = None) -> Product:
        """v → Hv on our vectors, for any form of H. ``free`` is the mask of a face."""
        space, options = self._space, {**self._options, "preconditioner": None, "free": free}
        model, _ = self._model(hessian, space.zeros(), None, options)
        return lambda v: space.adopt(model.product(v))

    def certify(
        self,
        hessian: Any,
        tolerance: CurvatureTolerance,
        is_costly: bool,
        free: Array | None = None,
    ) -> Certified | NegativeCurvature:
        """In x's own variables, whatever the norm of the trust region."""
        options = {**self._options, "rtol": _DIRECTION_RTOL, "free": free}
        if isinstance(hessian, DifferenceProducts):
            # Where these stand in for a matrix, there is nothing to move or to factor.
            options["backend"] = "auto"
            if isinstance(options.get("preconditioner"), str):
                options["preconditioner"] = None
        if self.norm.options and getattr(options.get("preconditioner"), "for_shift", None):
            # Its shifts are multiples of the metric, and mean nothing here.
            options["preconditioner"] = None
        earlier = None if self.norm.options else self._earlier
        model, asymmetry = self._model(hessian, self._space.zeros(), earlier, options)
        if not self.norm.options:
            self._earlier = model
        if isinstance(hessian, MeasuredProducts):
            return self._certify_measured(model, hessian, tolerance, options)
        verdict = _verdict(model, tolerance, asymmetry, is_costly)
        if isinstance(verdict, NegativeCurvature):
            return verdict
        return Certified(verdict, isinstance(hessian, DifferenceProducts))

    def _certify_measured(
        self,
        model: Model,
        products: MeasuredProducts,
        tolerance: CurvatureTolerance,
        options: dict[str, Any],
    ) -> Certified | NegativeCurvature:
        """The error is known only as the probe goes, so a verdict within it is sought again."""
        error = shift = 0.0

        def shifted(v: Any) -> Any:
            return products(v) + shift * v

        while True:
            try:
                verdict = _verdict(model, tolerance, error, True)
            except UnusableHessian:
                # Products that are all error are far from symmetric, but H + shift·I is not.
                needed = SAFETY * products.error / GROSS_ASYMMETRY
                if not shift < needed < math.inf:
                    raise
                shift = 2 * needed
                model, _ = self._model(shifted, self._space.zeros(), None, options)
                continue
            if products.error == math.inf:
                raise UnusableHessian
            if not isinstance(verdict, NegativeCurvature):
                doubt = SAFETY * products.error
                return Certified(verdict + shift + doubt, True, doubt > products.size / 2)
            if products.error <= error or -verdict.curvature > SAFETY * products.error:
                return verdict._replace(curvature=verdict.curvature - shift)
            error = products.error

    def _model(
        self, hessian: Any, gradient: Array, earlier: Model | None, options: dict[str, Any]
    ) -> tuple[Model, float]:
        """The model, and by how much its matrix has missed symmetry."""
        gradient = self._space.for_user(gradient)
        if options["free"] is not None:
            hessian = restricted("A", hessian, self._space, options["free"])
        try:
            return Model(hessian, gradient, earlier, **options), 0.0
        except NotSymmetricError as fault:
            if not fault.share <= GROSS_ASYMMETRY or self._space.ranks.count > 1:
                raise UnusableHessian from None
            return Model(_symmetric_part(hessian), gradient, earlier, **options), fault.size
        except arrays.NotFiniteError as fault:
            if str(fault).startswith(("scaling", "metric")):
                raise
            raise UnusableHessian from None


def _verdict(model: Model, tolerance: CurvatureTolerance, error: float, is_costly: bool) -> Any:
    """A t such that no eigenvalue lies below −t, or a direction of negative curvature."""
    verdict = model.certified_curvature(*tolerance, error, orthogonal=is_costly)
    if isinstance(verdict, Halt):
        raise OutOfProducts if verdict.status is Status.MAX_MATVECS else UnusableHessian
    return verdict if isinstance(verdict, NegativeCurvature) else max(-verdict.lower_bound, 0.0)


def _symmetric_part(matrix: Any) -> Array:
    matrix = adapters.as_matrix("the Hessian", matrix)
    return (matrix + (matrix.T if sparse.is_sparse(matrix) else libraries.detached(matrix).T)) / 2
