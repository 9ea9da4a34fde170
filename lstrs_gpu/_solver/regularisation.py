"""The trust-region problem of least squares, on the Golub-Kahan basis."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .._backends.ranks import Ranks
from .._backends.space import Array
from .._backends.workspace import layout_room
from .._eigen.golub_kahan import Bidiagonal, GolubKahan, OrthogonalGolubKahan
from .._eigen.hot_start import Projected, hot_start
from .._eigen.lanczos import LanczosBasis
from .._eigen.tridiagonal import EPS, norm
from .._operators import adapters, arrays, distributed, rectangular
from .._operators.rectangular import NormalOperator
from .._operators.scaling import Scaling, make_scaling
from .._operators.stencil import Stencil
from .._result import Certificate, Halt, Status
from .certificate import Lowest
from .lanczos_route import LanczosRoute
from .problem import Problem, restorer
from .run import Point, Run
from .settings import Settings


class FittingProblem(Problem):
    """A = KᵀK and g = −Kᵀb, with the objective ½‖Kx − b‖²."""

    operator: NormalOperator

    def __init__(
        self,
        operator: NormalOperator,
        b: Array,
        settings: Settings,
        restore: Callable[[Array], Any],
        scaling: Scaling | None,
    ) -> None:
        range_ = operator.pair.range
        self.b_norm = range_.norm(b)
        arrays.require_finite("b", self.b_norm, range_)
        #: u₁ = −b/‖b‖, so that v₁ is the direction of g.
        self.left = range_.scale(range_.divide(range_.copy(b), self.b_norm), -1.0)
        g = operator.adjoint(self.left)
        arrays.require_finite("the product with K", operator.space.norm(g), range_)
        super().__init__(operator, g, settings, restore, scaling)
        self.first_entry, self.g_norm = self.g_norm, self.g_norm * self.b_norm
        #: ‖Kx − b‖ at the last point measured.
        self.misfit = self.b_norm

    def gradient_at(self, direction: Array, norm: float, unit: float) -> tuple[Array, float]:
        range_ = self.operator.pair.range
        residual = range_.axpy(self.b_norm / norm, self.left, self.operator.forward(direction))
        size = range_.norm(residual)
        self.misfit = size * norm
        gradient = self.operator.adjoint(range_.divide(residual, size))
        return self.space.scale(gradient, size / unit), self.misfit * self.misfit / 2

    def objective_at_zero(self) -> float:
        return self.b_norm * self.b_norm / 2


class FittingRoute(LanczosRoute):
    """The problem is convex, so Newton's method settles μ and no probe is needed."""

    problem: FittingProblem
    #: How far, in ε‖KᵀK‖, the wish for an accurate x may drive the residual.
    _roundings = 1.0

    def _new_basis(self, reused: bool) -> LanczosBasis:
        problem = self.problem
        start = {"left": problem.left, "first": problem.first_entry}
        return LanczosBasis(
            problem.operator,
            lambda: self.space.copy(problem.g_direction),
            problem.workspace,
            problem.noise,
            recurrences=(partial(GolubKahan, **start), partial(OrthogonalGolubKahan, **start)),
        )

    def _matrix(self, unit: float) -> Bidiagonal:
        assert self.basis is not None
        assert isinstance(self.basis.recurrence, GolubKahan)
        return self.basis.recurrence.matrix(unit)

    def bidiagonal(self, run: Run) -> Bidiagonal | None:
        return self._matrix(run.unit) if self.basis and self.basis.steps else None

    def _project(self, run: Run, strictness: float, exact: bool) -> Projected:
        if self.problem.settings.equality:
            return super()._project(run, strictness, exact)
        unit, tolerance = run.unit, max(1e-3 * run.rtol, 4 * EPS)
        point = hot_start(self._matrix(unit), run.gamma / unit, 0.0, self._guess / unit, tolerance)
        self._guess = point.multiplier * unit
        return point

    def _target(self, run: Run, projected: Projected) -> float:
        # The error in x is residual/μ, so a small μ needs more than the promise asks.
        target, multiplier = super()._target(run, projected), projected.multiplier * run.unit
        if multiplier <= 0:
            return target
        return min(target, math.sqrt(run.rtol) * multiplier + run.rounding(self._roundings))


class DiscrepancyRoute(FittingRoute):
    """The smallest x with ‖Kx − b‖ ≤ noise. The run's radius follows ‖x‖."""

    _roundings = 0.0

    def __init__(self, problem: FittingProblem, noise: float) -> None:
        super().__init__(problem, reused=False)
        self._noise = noise
        self._band = problem.rtol * noise + 20 * self.space.eps * problem.b_norm
        self._aim = self._middle = max(noise - self._band / 2, noise / 2)

    def _project(self, run: Run, strictness: float, exact: bool) -> Projected:
        from scipy.optimize import brentq

        problem, unit = self.problem, run.unit
        matrix, aim = self._matrix(unit), self._aim / problem.b_norm
        multiplier, (y, misfit) = 0.0, matrix.fit(0.0)
        if misfit < aim:
            # misfit ≥ μ/(μ + ‖T‖), and ‖T‖ is below 4 in this unit.
            ends = (math.log(1e-200), math.log(8 * aim / (1 - aim)))
            multiplier = math.exp(brentq(lambda t: matrix.fit(math.exp(t))[1] - aim, *ends))
            y = matrix.fit(multiplier)[0]
        self._least_misfit = misfit * problem.b_norm
        run.set_radius(norm(y) * problem.b_norm / math.sqrt(unit))
        return Projected(multiplier * unit / run.unit, y / norm(y), 1.0, interior=not multiplier)

    def _target(self, run: Run, projected: Projected) -> float:
        if not projected.interior:
            return super()._target(run, projected)
        # Give up on the noise level only where no further step can lower the misfit.
        size = math.sqrt(run.operator.norm_seen)
        return 100 * self.space.eps * size * self._least_misfit / run.radius

    def _shortest(self, run: Run, projected: Projected, strictness: float) -> Projected:
        return projected

    def _assemble(
        self, run: Run, projected: Projected | None, multiplier: float, lowest: Lowest | None
    ) -> Point:
        if projected is None or self.basis is None:
            raise Halt(Status.INFEASIBLE, "Kᵀb is zero.")
        x = self.basis.combine(projected.direction)
        run.set_radius(run.radius * self.space.norm(x))
        if projected.interior:
            raise Halt(Status.INFEASIBLE, f"The least misfit is {self._least_misfit:.6g}.")
        return run.point(x, 1.0, multiplier, Status.BOUNDARY)

    def certify(self, run: Run, point: Point) -> Certificate | None:
        if self._noise - self._band <= self.problem.misfit <= self._noise:
            return super().certify(run, point)
        # Lost orthogonality shifts the true misfit a little from the projected one.
        shifted = self._aim * self._middle / (self.problem.misfit or self._middle)
        self._aim = min(shifted, (self._aim + self.problem.b_norm) / 2)
        return None


def prepare_fit(K: Any, b: Any, settings: Settings, ranks: Ranks) -> FittingProblem:
    local_b, wrap = distributed.local_part(b)
    if distributed.is_pylops_operator(K):
        if local_b is b:
            raise TypeError("with a pylops-mpi operator, b must be a DistributedArray")
        K = rectangular.LocalView(K, b)
        wrap = K.wrap_x
    elif local_b is not b and not isinstance(K, Stencil):
        raise TypeError("with a DistributedArray as b, K must be a pylops-mpi operator")
    K, b = adapters.as_matrix("K", K), arrays.real_array("b", local_b)
    shape = tuple(b.shape)
    # PyLops operators say which shapes their images have.
    shaped = len(shape) > 1 and shape == tuple(getattr(K, "dimsd", ()))
    if not (shaped or isinstance(K, Stencil)):
        adapters.require_vector("b", shape)
    distributed.require_agreement(
        ranks, "the options and b's type", (settings.shared, str(b.dtype))
    )
    range_ = adapters.space_for(K, "b", b, math.prod(shape), settings.backend, ranks)
    with range_.activated():
        pair = rectangular.bind(K, shape, range_, layout_room(range_, settings.memory))
        if not isinstance(K, Stencil):
            shape = tuple(K.dims) if shaped else (pair.domain.n,)
        scaling = make_scaling(settings.scaling, pair.domain, shape)
        operator = NormalOperator(pair if scaling is None else pair.scaled(scaling))
        if (settings.max_matvecs or math.inf) < 3:
            raise ValueError("max_matvecs must be at least 3 for least squares")
        if pair.doubted:
            operator.require_true_adjoint(settings.seed)
        restore = restorer(pair.domain, b, shape)
        vector = arrays.flat(range_, b)
        return FittingProblem(operator, vector, settings, lambda x: wrap(restore(x)), scaling)
