"""The list of attempts for a problem: every ordering of the methods stands here."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .._krylov.eigensolvers import is_ours
from .._methods import dense
from .._methods.bordered import BorderedMethod
from .._methods.bounded import active_set, unbounded
from .._methods.bounded.search import ProjectedMethod
from .._methods.davidson.fit import FitSubspace
from .._methods.davidson.loop import Davidson
from .._methods.davidson.quadratic import OuterSphereSubspace, QuadraticSubspace
from .._methods.davidson.scaled_rows import ScaledRowsDavidson
from .._methods.golub_kahan import GolubKahanMethod
from .._methods.lanczos import LanczosMethod
from .._methods.method import Method, Origin, Start
from .._methods.unconstrained import UnconstrainedMethod
from .._preconditioners.inverse import Builder
from .._trs.candidate import Candidate
from .._trs.fit.bounded_optimality import BoundedOptimality
from .._trs.fit.optimality import FitOptimality
from .._trs.optimality import Optimality
from .._trs.run import Run

Preconditioned = Callable[[Builder | None, Start], Method]


@dataclass(eq=False)
class Attempt:
    """A method that has yet to be made, or that is kept so that it can resume."""

    #: Makes the method, from the point that the attempt before has left.
    start: Callable[[Start], Method]
    #: Whether it is worth making, given that point.
    applies: Callable[[Candidate | None], bool] = lambda left: True
    #: The same job with a preconditioner, if ``"auto"`` may interrupt this attempt for one.
    preconditioned: Preconditioned | None = None
    method: Method | None = None


def attempts_for(
    run: Run, optimality: Optimality, builder: Builder | None, reused: bool, scaled_rows: bool
) -> list[Attempt]:
    """Each attempt is made once those before it have stalled. ``builder`` is a named one."""
    if isinstance(optimality, BoundedOptimality):
        return _within_bounds(run, optimality, builder)
    if isinstance(optimality, FitOptimality):
        return _for_fit(run, optimality, builder)
    if scaled_rows:
        scaled = partial(ScaledRowsDavidson, optimality)
        return [*_named(scaled, builder), Attempt(partial(scaled, None), preconditioned=scaled)]
    problem = optimality.problem
    davidson = partial(Davidson, optimality, partial(QuadraticSubspace, optimality))
    # Lanczos would need the inverse of a metric.
    if problem.metric:
        plain = Attempt(lambda _: davidson(None, Start([])), preconditioned=davidson)
        return [*_named(davidson, builder), plain, Attempt(partial(davidson, None))]
    krylov = _krylov(optimality, lambda: LanczosMethod(optimality, reused), davidson)
    if dense.suits(problem) and builder is None:
        return [Attempt(lambda _: dense.DenseMethod(optimality)), *krylov]
    return _named(davidson, builder) + krylov


def _named(preconditioned: Preconditioned, builder: Builder | None) -> list[Attempt]:
    return [] if builder is None else [Attempt(partial(preconditioned, builder))]


def _krylov(
    optimality: Optimality, make: Callable[[], Method], davidson: Preconditioned
) -> list[Attempt]:
    """In the Euclidean norm. Davidson comes last, since it needs no product to repeat."""
    problem, attempts = optimality.problem, []
    # With g = 0 there is no bordered matrix: the probe alone finds the lowest eigenvector.
    if (eigensolver := problem.eigensolver) is not None and problem.g_norm:
        attempts.append(Attempt(lambda _: BorderedMethod(optimality, eigensolver)))
        if not is_ours(eigensolver):
            return attempts  # A user's eigensolver that fails is theirs to hear about.
    attempts.append(Attempt(lambda _: make(), lambda _: problem.operator.repeatable, davidson))
    return [*attempts, Attempt(partial(davidson, None))]


def _for_fit(run: Run, optimality: FitOptimality, builder: Builder | None) -> list[Attempt]:
    problem, target = optimality.problem, run.target
    if target.noise is not None and target.noise >= problem.b_norm:
        return [Attempt(lambda _: Origin(optimality))]
    davidson = partial(Davidson, optimality, partial(FitSubspace, optimality))
    # On a sphere μ may be negative, and then the problem is not convex.
    outer = partial(Davidson, optimality, partial(OuterSphereSubspace, optimality))
    on_sphere = [*_named(outer, builder), Attempt(partial(outer, None))] * target.on_sphere
    if problem.metric is None:
        krylov = _krylov(optimality, lambda: GolubKahanMethod(optimality, False), davidson)
        if not problem.first_entry:
            return krylov[:1] + on_sphere  # With Kᵀb = 0, Davidson has no direction to start from.
        return _named(davidson, builder) + on_sphere[:-1] + krylov + on_sphere[-1:]
    if not problem.first_entry:
        return on_sphere or [Attempt(lambda _: UnconstrainedMethod(optimality, run))]
    impatient = partial(FitSubspace, optimality, is_patient=False)
    plain = Attempt(
        lambda _: Davidson(optimality, impatient, None, Start([])), preconditioned=davidson
    )
    unconstrained = Attempt(
        lambda _: UnconstrainedMethod(optimality, run),
        lambda left: left is not None and not left.multiplier and problem.operator.repeatable,
    )
    last = on_sphere or [unconstrained, Attempt(partial(davidson, None))]
    return [*_named(davidson, builder), plain, *last]


def _within_bounds(
    run: Run, optimality: BoundedOptimality, builder: Builder | None
) -> list[Attempt]:
    """The methods that need only products, until they have cost as much as the direct one would."""
    fit = optimality.fit
    price = active_set.price(fit)

    def projected(price: active_set.Price) -> list[Attempt]:
        def make(builder: Builder | None, start: Start) -> Method:
            return ProjectedMethod(optimality, builder, price)

        return _named(make, builder) or [Attempt(partial(make, None), preconditioned=make)]

    def direct() -> list[Attempt]:
        return [Attempt(lambda _: active_set.ActiveSet(optimality))]

    free = [] if fit.needs_bounds else _for_fit(run, optimality.inside, builder)
    free = [_unless_bounds_bind(optimality, attempt) for attempt in free]
    if price.with_ball == math.inf:
        return free + projected(price)
    # Where rounding stalls the direct method, the projected one gets the steps that it may need.
    patient = projected(active_set.by_products(fit))
    if price.is_small and builder is None:
        return direct() + free + patient + direct()
    return free + projected(price) + direct() + patient


def _unless_bounds_bind(optimality: BoundedOptimality, attempt: Attempt) -> Attempt:
    """From an attempt at the fit without its bounds."""

    def wrapped(make: Callable[..., Method], *arguments: Builder | Start | None) -> Method:
        return unbounded.UnboundedMethod(optimality, partial(make, *arguments))

    return Attempt(
        partial(wrapped, attempt.start),
        lambda left: not optimality.fit.needs_bounds and attempt.applies(left),
        attempt.preconditioned and partial(wrapped, attempt.preconditioned),
    )
