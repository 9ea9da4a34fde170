"""The quadratic models of a minimisation: those that give steps, and those that are certified."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array, Product
from .._driver.model import Model, NegativeCurvature
from .._operators import adapters, arrays, sparse
from .._operators.explicit import NotSymmetricError
from .._result import Halt, Status
from .._trs.box.restriction import restricted
from .._trs.problem import GROSS_ASYMMETRY
from .differences import SAFETY
from .norms import Norm
from .point import CurvatureTolerance, Point
from .products import DifferenceProducts, MeasuredProducts
from .remembered import RememberedProducts

OPTIONS = ("backend", "eigensolver", "max_matvecs", "memory", "preconditioner", "seed")
# The accuracy to which a direction of negative curvature is an eigenvector.
_DIRECTION_RTOL = 0.01
# Up to this n a probe takes nearly all the n products that give the matrix, and so leave no risk.
_LARGEST_FORMED = 12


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
    #: The products that were certified, and the mask of the variables that they move.
    product: Product | None = None
    free: Array | None = None


class Subproblems:
    def __init__(self, space: Any, norm: Norm, options: dict[str, Any]) -> None:
        self._space, self.norm, self._options = space, norm, options
        self._has_entries = False
        #: The last model in the norm of the trust region, whose preconditioner may serve again.
        self._earlier: Model | None = None
        #: The last measured products to be certified, and their memory. Faces of a box share it.
        self._remembered: tuple[MeasuredProducts, RememberedProducts] | None = None

    def require_workable(self, has_entries: bool) -> None:
        """Refuses options that would fail only once a certificate or a step needs them."""
        named, self._has_entries = self._options.get("preconditioner"), has_entries
        if isinstance(named, str) and named in ("multigrid", "cholesky") and not has_entries:
            raise TypeError(
                f"preconditioner {named!r} needs the entries of the Hessian: give a hess that "
                "returns a matrix or a Stencil, or pass 'jacobi' or a Preconditioner"
            )

    def _options_for(self, hessian: Any, for_steps: bool = False) -> dict[str, Any]:
        """Where differences stand in for a matrix, there is nothing to move or to factor."""
        if not isinstance(hessian, DifferenceProducts) or (for_steps and not self._has_entries):
            return self._options
        named = isinstance(self._options.get("preconditioner"), str)
        return {**self._options, "backend": "auto", **({"preconditioner": None} if named else {})}

    def for_steps(
        self, hessian: Any, point: Point, rtol: float, offset: Array | None = None
    ) -> Model:
        """The point's gradient says all that the ``offset`` of a face could."""
        norm, gradient = self.norm.options_on(point.free), point.restrict(point.gradient)
        options = {**self._options_for(hessian, True), **norm, "rtol": rtol, "free": point.free}
        options["certify"] = False
        self._remembered = None
        if self._earlier is not None and self._earlier.preconditioner is None:
            self._earlier = None  # So that the new model can have its memory.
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
        options = {**self._options_for(hessian), "rtol": _DIRECTION_RTOL, "free": free}
        by_differences = isinstance(hessian, DifferenceProducts)
        is_measured, forms = isinstance(hessian, MeasuredProducts), self._is_worth_forming(hessian)
        if is_measured and not forms:
            if self._remembered is None or self._remembered[0] is not hessian:
                memory = self._options.get("memory")
                self._remembered = (hessian, RememberedProducts(hessian, self._space, memory))
            hessian = self._remembered[1]
        if self.norm.options and getattr(options.get("preconditioner"), "for_shift", None):
            # Its shifts are multiples of the metric, and mean nothing here.
            options["preconditioner"] = None
        earlier = None if self.norm.options else self._earlier
        model, asymmetry = self._model(hessian, self._space.zeros(), earlier, options)
        if not self.norm.options:
            self._earlier = model
        space = self._space
        if forms:
            model, verdict = self._certify_formed(model, hessian, tolerance, free)
        elif is_measured:
            verdict = self._certify_measured(model, hessian, tolerance, options)
        else:
            verdict = _verdict(model, tolerance, asymmetry, is_costly)
        if isinstance(verdict, NegativeCurvature):
            return verdict
        doubt = SAFETY * hessian.error if is_measured else 0.0
        return Certified(
            verdict + doubt,
            by_differences,
            bool(doubt) and doubt > hessian.size / 2,
            lambda v: space.adopt(model.product(v)),
            free,
        )

    def _is_worth_forming(self, hessian: Any) -> bool:
        space, allowed = self._space, self._options.get("max_matvecs") or math.inf
        is_small = space.ranks.count == 1 and space.size <= min(_LARGEST_FORMED, allowed)
        return is_small and adapters.is_code(hessian)

    def _certify_formed(
        self, model: Model, hessian: Any, tolerance: CurvatureTolerance, free: Array | None
    ) -> tuple[Model, float | NegativeCurvature]:
        """The model of the matrix that n products give, and its verdict."""
        space, error = self._space, 0.0
        mask = np.ones(space.n) if free is None else libraries.to_host(free)
        units = [space.adopt(unit) for unit in np.diag(mask)]
        if isinstance(hessian, MeasuredProducts):
            columns = hessian.columns(units)
            error = hessian.error
        else:
            columns = [space.copy(space.adopt(model.product(unit))) for unit in units]
        matrix = np.array([libraries.to_host(column) for column in columns])
        matrix[:, mask == 0] = 0
        if not (np.isfinite(matrix).all() and error < math.inf):
            raise UnusableHessian
        symmetric, skew = matrix / 2 + matrix.T / 2, matrix / 2 - matrix.T / 2
        size, defect = (float(np.linalg.norm(np.float64(part), 2)) for part in (matrix, skew))
        if 2 * defect > GROSS_ASYMMETRY * size + 2 * SAFETY * error:
            raise UnusableHessian
        options = {"rtol": _DIRECTION_RTOL, "free": None, "preconditioner": None}
        model, _ = self._model(symmetric, space.zeros(), None, options)
        verdict = _verdict(model, tolerance, max(error, defect), False)
        return model, _steepest(symmetric) if isinstance(verdict, NegativeCurvature) else verdict

    def _certify_measured(
        self,
        model: Model,
        products: RememberedProducts,
        tolerance: CurvatureTolerance,
        options: dict[str, Any],
    ) -> float | NegativeCurvature:
        """The error is known only as the probe goes, so a verdict within it is sought again."""
        error = shift = 0.0
        retractions = products.retractions

        def shifted(v: Any) -> Any:
            return products(v) + shift * v

        while True:
            try:
                verdict = _verdict(model, tolerance, error, True)
            except UnusableHessian:
                # Products that are all error are far from symmetric, but H + shift·I is not.
                needed = SAFETY * products.error / GROSS_ASYMMETRY
                if shift < needed < math.inf:
                    shift = 2 * needed
                elif retractions == products.retractions:
                    raise
                retractions = products.retractions
                model, _ = self._model(shifted, self._space.zeros(), None, options)
                continue
            if not isinstance(verdict, NegativeCurvature):
                products.check_least_curvature()
            if products.error == math.inf:
                raise UnusableHessian
            if retractions < products.retractions:
                retractions = products.retractions
                model, _ = self._model(shifted, self._space.zeros(), None, options)
                continue
            if not isinstance(verdict, NegativeCurvature):
                return verdict + shift
            if products.error <= error or -verdict.curvature > SAFETY * products.error:
                return verdict._replace(curvature=verdict.curvature - shift)
            error = products.error

    def _model(
        self, hessian: Any, gradient: Array, earlier: Model | None, options: dict[str, Any]
    ) -> tuple[Model, float]:
        """The model, and by how much its matrix has missed symmetry."""
        gradient = self._space.for_user(gradient)
        if options["free"] is not None:
            hessian = self._restricted(hessian, options)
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

    def _restricted(self, hessian: Any, options: dict[str, Any]) -> Any:
        """A sparse matrix is copied for each face, unless ``memory`` has no room for that."""
        space, memory, named = self._space, options.get("memory"), options.get("preconditioner")
        if memory and sparse.is_sparse(hessian) and named not in ("multigrid", "cholesky"):
            # The models of two faces may be alive at once.
            copies = 2 * space.ranks.largest(hessian.nnz * space.itemsize)
            if copies > arrays.positive_number("memory", memory) / 2:
                with suppress(UnusableHessian):
                    product = self.product(hessian)
                    hessian = lambda v: space.for_user(product(space.adopt(v)))  # noqa: E731
        return restricted("A", hessian, space, options["free"])


def _verdict(model: Model, tolerance: CurvatureTolerance, error: float, is_costly: bool) -> Any:
    """A t such that no eigenvalue lies below −t, or a direction of negative curvature."""
    verdict = model.certified_curvature(*tolerance, error, orthogonal=is_costly)
    if isinstance(verdict, Halt):
        raise OutOfProducts if verdict.status is Status.MAX_MATVECS else UnusableHessian
    return verdict if isinstance(verdict, NegativeCurvature) else max(-verdict.lower_bound, 0.0)


def _steepest(matrix: np.ndarray) -> NegativeCurvature:
    """All the lowest eigenvectors at once, or a maximum would be left one variable at a time."""
    values, vectors = np.linalg.eigh(np.float64(matrix))
    weights = (values <= values[0] + _DIRECTION_RTOL * abs(values[0])) * 1.0
    weights /= np.linalg.norm(weights)
    return NegativeCurvature(vectors @ weights, float(values @ weights**2))


def _symmetric_part(matrix: Any) -> Array:
    matrix = adapters.as_matrix("the Hessian", matrix)
    return (matrix + (matrix.T if sparse.is_sparse(matrix) else libraries.detached(matrix).T)) / 2
