"""Where the curvature comes from: the user, autograd, differences, or a quasi-Newton update."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import autograd, libraries
from .._backends.vectors.space import Array
from .._operators import adapters, distributed
from . import checks
from .objective import SCHEMES, Objective, is_scheme
from .point import CurvatureTolerance, Point
from .products import Curvature, DifferenceProducts, measured_products, products_for_steps
from .subproblems import Subproblems, UnusableHessian

# Autograd that has failed at so many points is not asked again.
_MOST_FAILURES = 2


class Hessians:
    """Differences of the gradient. Subclasses have a better source, and fall back on these."""

    #: Whether the steps use a matrix, which a named preconditioner needs.
    has_entries = False
    #: Whether a product is known to cost more than a gradient.
    is_costly = True
    #: Whether ``learn`` changes the model.
    learns = False

    def __init__(self, objective: Objective, scheme: str = "2-point") -> None:
        self.objective, self.space, self._scheme = objective, objective.space, scheme
        self._has_given_differences = False

    def for_step(self, point: Point) -> Any:
        """Any form of A."""
        self._has_given_differences = True
        if self._scheme == "measured":
            return products_for_steps(self.objective, point)
        return DifferenceProducts(self.objective, point, self._scheme)

    def for_certificate(self, point: Point, tolerance: CurvatureTolerance) -> Curvature:
        return Curvature(measured_products(self.objective, point, tolerance))

    def fall_back(self, point: Point) -> bool:
        """Hears that the last Hessian was unusable, and says whether there is another to try."""
        rough, self._scheme = self._scheme != "measured", "measured"
        return rough

    def refine(self) -> bool:
        """Hears that the steps have stalled, and says whether differences can be taken better."""
        is_rough = self._has_given_differences and self._scheme in ("2-point", "3-point")
        self._scheme = "measured" if is_rough else self._scheme
        return is_rough

    def learn(self, step: Array, change: Array) -> None:
        return

    def reported(self, x: Array) -> Any:
        """The matrix for ``result.hess``, if there is one."""
        return None


class ComplexStep(Hessians):
    """Exact, unless ``jac`` is not analytic."""

    def __init__(self, objective: Objective) -> None:
        if objective.differences or objective.autograd:
            raise ValueError("hess='cs' needs a jac that takes complex numbers")
        super().__init__(objective, "cs")

    def for_certificate(self, point: Point, tolerance: CurvatureTolerance) -> Curvature:
        products = DifferenceProducts(self.objective, point, "cs")
        gap = checks.gap_from_hessian(self.objective, point, products.product, tolerance)
        if gap is not None:
            return Curvature(products, gap)
        self.objective.notes["hessian"] = "The complex step is wrong for this jac."
        self._scheme = "2-point"
        return super().for_certificate(point, tolerance)


class Given(Hessians):
    """The user's ``hess`` or ``hessp``, which may be only an approximation."""

    is_costly = False

    def __init__(
        self, objective: Objective, hess: Any, hessp: Any, subproblems: Subproblems
    ) -> None:
        super().__init__(objective)
        self._hess, self._hessp, self._subproblems = hess, hessp, subproblems
        self.has_entries = hess is not None
        self._known: tuple[Array, Any] = (None, None)

    def for_step(self, point: Point) -> Any:
        return self._at(point.x)

    def for_certificate(self, point: Point, tolerance: CurvatureTolerance) -> Curvature:
        objective, x = self.objective, point.x
        objective.notes.pop("hessian", None)
        nearby = checks.nearby(objective, point)
        # A matrix is worth a value of f, to learn that it is not assembled outside f's domain.
        if self.has_entries and not math.isfinite(objective.sampled_value(nearby)):
            return Curvature(self._at(x))
        here: Any = self._known[1] if self._known[0] is x else None
        # The user's hess may write each matrix into the same array, so only a copy stays true.
        here = here.copy() if isinstance(here, np.ndarray) or scipy.sparse.issparse(here) else None

        def product_at(y: Array, v: Array) -> Array:
            if y is x and here is not None:
                self._known = (x, here)
            return self._product_at(point.free, y, v)

        gap = checks.gap_from_trapezoid_rule(objective, point, nearby, product_at, tolerance)
        if gap is not None:
            return Curvature(self._at(x), gap)
        claimed = self._subproblems.product(self._at(x), point.free)
        if not math.isfinite(self.space.norm(claimed(objective.random_step(x, 6)))):
            raise UnusableHessian
        if (gap := checks.gap_from_hessian(objective, point, claimed, tolerance)) is not None:
            return Curvature(self._at(x), gap)
        name = "hess" if self.has_entries else "hessp"
        objective.notes["hessian"] = f"{name} is only an approximation of the Hessian."
        return super().for_certificate(point, tolerance)

    def fall_back(self, point: Point) -> bool:
        return False

    def reported(self, x: Array) -> Any:
        objective = self.objective
        if self._hess is not None and self._known[0] is not x:
            objective.nhev += 1
            self._known = (x, self._hess(objective.variables.for_user(x), *objective.args))
        return self._known[1]

    def _at(self, x: Array) -> Any:
        if self._hess is None:
            return lambda v: self._multiply(x, v)
        matrix = self.reported(x)
        if self.space.size == 1 and (
            isinstance(matrix, numbers.Real | list) or adapters.is_dense(matrix)
        ):
            return np.reshape(libraries.to_host(matrix), (1, 1))
        return matrix

    def _multiply(self, x: Array, v: Any) -> Any:
        objective, variables = self.objective, self.objective.variables
        objective.nhev += 1
        given = (
            (x.copy(), v)
            if variables.is_plain
            else (variables.for_user(x), variables.shaped(v, True))
        )
        value = self._hessp(*given, *objective.args)
        if type(value) is np.ndarray:
            return value
        if variables.is_like_x0(value):
            return self.space.for_user(variables.joined("the value of hessp", value))
        return distributed.local_slice(value) if distributed.is_pylops_array(value) else value

    def _product_at(self, free: Array | None, x: Array, v: Array) -> Array:
        try:
            return self._subproblems.product(self._at(x), free)(v)
        except UnusableHessian:
            return v * math.nan


class Automatic(Hessians):
    """Autograd's products. It takes a missing second derivative for zero, so they are checked."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._failures: list[Array] = []
        self._is_trusted = False
        self._known: tuple[Array, Any] = (None, None)
        self._fault = ""

    def for_step(self, point: Point) -> Any:
        if self._is_available(point) and not self._is_trusted:
            self._is_trusted = checks.serves_for_steps(self.objective, point, self._flat(point.x))
            if not self._is_trusted:
                self.fall_back(point)
        return self._products(point.x) if self._is_available(point) else super().for_step(point)

    def for_certificate(self, point: Point, tolerance: CurvatureTolerance) -> Curvature:
        if self._is_available(point):
            gap = checks.gap_from_hessian(self.objective, point, self._flat(point.x), tolerance)
            if gap is not None:
                return Curvature(self._products(point.x), gap)
            self.fall_back(point)
        return super().for_certificate(point, tolerance)

    def fall_back(self, point: Point) -> bool:
        """Often its rules fail at one point only, as those of a norm do at zero."""
        if not self._is_available(point):
            return super().fall_back(point)
        self._failures.append(point.x)
        self._is_trusted, self._known = False, (None, None)
        fault = self._fault or "were wrong or not finite"
        self.objective.notes["hessian"] = (
            f"Autograd's second derivatives {fault}, so differences stood in there."
        )
        return True

    def _is_available(self, point: Point) -> bool:
        failed_here = any(x is point.x for x in self._failures)
        given_up = self.objective.autograd is None or len(self._failures) >= _MOST_FAILURES
        return not (failed_here or given_up)

    def _flat(self, x: Array) -> Callable[[Array], Array]:
        space, products = self.space, self._products(x)
        return lambda v: space.adopt(products(space.for_user(space.copy(v))))

    def _products(self, x: Array) -> Callable[[Any], Any]:
        """Where autograd raises, they are NaN."""
        objective, space = self.objective, self.space

        def product(v: Any) -> Any:
            assert objective.autograd is not None
            objective.nhev += 1
            try:
                if self._known[0] is not x:
                    self._known = (None, None)  # The old graph goes before the new one is built.
                    self._known = (x, objective.autograd.hessian(space.for_user(space.copy(x))))
                return self._known[1](v)
            except autograd.AutogradError as error:
                self._fault = f"failed ({error})"
                return v * math.nan

        return product


class QuasiNewton(Hessians):
    """Steps use the update's matrix. It is never what gets certified."""

    has_entries = learns = True

    def __init__(self, objective: Objective, update: Any) -> None:
        super().__init__(objective)
        if self.space.ranks.count > 1:
            raise ValueError("with comm, hess cannot be a quasi-Newton update")
        self._update = update
        update.initialize(self.space.n, "hess")

    def for_step(self, point: Point) -> Any:
        return self._update.get_matrix()

    def fall_back(self, point: Point) -> bool:
        return False

    def reported(self, x: Array) -> Any:
        return self._update.get_matrix()

    def learn(self, step: Array, change: Array) -> None:
        step, change = (libraries.to_host(v).astype(np.float64) for v in (step, change))
        # SciPy skips an update with no change too, but warns of it.
        if np.isfinite(change).all() and change.any():
            with np.errstate(all="ignore"):
                self._update.update(step, change)


def choose_hessians(
    objective: Objective, hess: Any, hessp: Any, subproblems: Subproblems
) -> Hessians:
    if hasattr(hess, "update") and hasattr(hess, "get_matrix"):
        return QuasiNewton(objective, hess)
    if is_scheme(hess):
        return ComplexStep(objective) if hess == "cs" else Hessians(objective, hess)
    if hess is None and hessp is None:
        return Automatic(objective) if objective.autograd else Hessians(objective)
    if not callable(hessp if hess is None else hess):
        raise ValueError(
            f"hess must be a function, one of {', '.join(SCHEMES)}, or an update such as SR1(); "
            "hessp must be a function"
        )
    return Given(objective, hess, hessp, subproblems)
