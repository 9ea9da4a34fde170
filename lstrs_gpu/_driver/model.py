"""The quadratic model of a minimisation: inexact steps, and a proof of its curvature."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any, NamedTuple

from .._backends.vectors.space import Array
from .._methods.method import Method, SetUp
from .._operators import distributed
from .._operators.adapters import is_code
from .._preconditioners.own import Own, Preconditioner
from .._result import Halt, Status
from .._trs.box.restriction import RestrictedBuilder
from .._trs.candidate import Candidate
from .._trs.certificate.proof import Claim, Proof
from .._trs.fit.prepare import prepare_fit
from .._trs.prepare import prepare
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.settings import Settings
from .._trs.steps import Steps
from .._trs.targets import Radius
from .driver import Driver


class Step(NamedTuple):
    x: Array
    #: What the model gains by it, and its length in the region's norm.
    gain: float
    length: float


class NegativeCurvature(NamedTuple):
    #: A unit vector d, and dᵀA d.
    direction: Array
    curvature: float


class Model:
    """Its steps claim nothing: the function itself tests them."""

    def __init__(
        self,
        A: Any,
        g: Any,
        earlier: Model | None,
        free: Array | None = None,
        *,
        is_fit: bool = False,
        **options: Any,
    ) -> None:
        """``earlier`` is the model before, whose preconditioner may still serve.

        ``free`` is the mask of the variables to which A has been restricted. If it ``is_fit``, A
        and g stand for K and b, and the model is ½‖Kx − b‖² − ½‖b‖².
        """
        self._ranks = distributed.ranks_of(options.get("comm"), g)
        with self._ranks.together():
            chosen = options.get("preconditioner", "auto")
            is_auto = isinstance(chosen, str) and chosen == "auto"
            if is_auto and options.get("metric") is None and is_code(A) and not is_fit:
                # A trial on each new function costs more products than a truncated step takes.
                options["preconditioner"] = None
            settings = Settings.from_options(options, inexact=True)
            pose = partial(prepare_fit, A, g, None, None) if is_fit else partial(prepare, A, g)
            self._problem: Problem = pose(settings, self._ranks)
            with self._problem.space.activated():
                inherited = earlier.preconditioner if earlier else None
                builder, space = None, self._problem.space
                if free is not None and isinstance(settings.preconditioner, Preconditioner):
                    own = Own(settings.preconditioner, space, self._problem.scaling)
                    builder = RestrictedBuilder(own, space, space.adopt(free))
                self._driver = Driver(self._problem, True, inherited, builder)
        # A driver's methods refer to it, so only closing it frees their vectors at once.
        weakref.finalize(self, self._driver.close)

    @property
    def preconditioner(self) -> SetUp | None:
        return self._driver.preconditioner

    @property
    def defect(self) -> float:
        """The most by which its products have been seen to miss symmetry."""
        return self._problem.operator.defect_seen

    def product(self, v: Array) -> Array:
        """A v, for a model without a scaling. v is flat, and of any library."""
        space = self._problem.space
        with self._ranks.together(), space.activated():
            return self._problem.to_user(self._problem.operator.apply(space.adopt(v)))

    def step(self, radius: float, truncated: bool = False) -> Step | Status:
        """A ``truncated`` step ends its Krylov space on reaching the boundary, as Steihaug's does.

        It is still the best point of that space.
        """
        problem, space = self._problem, self._problem.space
        with self._ranks.together(), space.activated():
            run = Run(problem, Radius(radius))

            def descend(method: Method) -> Steps[tuple[Candidate, float]]:
                point, gain = method.truncated_step(run) if truncated else None, 0.0
                point = point or (yield from method.propose(run, 0, 1.0))
                if point.direction is not None:
                    # The residual is orthogonal to x, so m(x) = (gᵀx − μΔ²)/2 takes no product.
                    slope = problem.g_norm * space.dot(problem.g_direction, point.direction)
                    gain = run.radius * (point.multiplier * run.radius - slope * point.length) / 2
                if not gain >= 0:
                    raise Halt(Status.STALLED)
                return point, gain

            found = self._driver.follow(run, descend)
            if isinstance(found, Halt):
                if found.status in (Status.NOT_FINITE, Status.NOT_SYMMETRIC):
                    return found.status
                result = self._driver.failure(run, found)
                return Step(
                    result.x, problem.measure_zero(1.0).objective - result.objective, radius
                )
            point, gain = found
            x = space.zeros() if point.direction is None else point.direction
            length = radius * point.length * (problem.metric.norm(x) if problem.metric else 1.0)
            return Step(problem.to_user(space.scale(x, run.radius * point.length)), gain, length)

    def certified_curvature(
        self, absolute: float, relative: float, error: float, orthogonal: bool = False
    ) -> Proof | NegativeCurvature | Halt:
        """A lower bound on the eigenvalues of the products given, or the vector of one too low.

        Too low is below −min(absolute, relative·‖A‖), or below what the products' ``error``,
        their defect and rounding can explain. The model must have g = 0. An ``orthogonal`` probe
        takes fewer products, and more work for each.
        """
        problem = self._problem
        with self._ranks.together(), problem.space.activated():
            run = Run(problem, Radius(1.0))

            def certify(method: Method) -> Steps[Proof | NegativeCurvature]:
                if orthogonal:
                    method.orthogonalise_probe()
                method.certifier.rayleigh_quotient(run)
                wanted = min(absolute, relative * problem.operator.norm_seen)
                while True:
                    tolerance = max(wanted, 4 * max(error, self.defect))
                    yield from method.help_to_prove(run, Claim(tolerance))
                    if proof := method.certifier.proof(run, Claim(tolerance)):
                        return proof
                    if 4 * self.defect <= tolerance:
                        break
                # With g = 0 the subproblem's solution is the lowest eigenvector.
                point = yield from method.propose(run, 0, 1.0)
                if point.direction is None or not point.multiplier > 0:
                    raise Halt(Status.STALLED)
                return NegativeCurvature(problem.to_user(point.direction), -point.multiplier)

            return self._driver.follow(run, certify)
