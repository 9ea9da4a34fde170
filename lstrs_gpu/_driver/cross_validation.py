"""A fit whose μ is chosen from the data: the driver's methods settle μ, and then solve for it."""

from __future__ import annotations

from .._result import Result
from .._trs.fit.cross_validation import CrossValidation
from .._trs.fit.problem import FitProblem
from .._trs.run import Run
from .._trs.targets import Discrepancy
from .driver import Driver, optimality_of


def settle(driver: Driver, run: Run, target: CrossValidation) -> Result | None:
    """Leave the run with the target to solve for. A result means that it has failed already.

    The method keeps its basis or its preconditioner for that solve. With bounds, H is not linear,
    so the noise is estimated without them, and becomes the target.
    """
    problem = driver.problem
    assert isinstance(problem, FitProblem)
    target.multiplier = (problem.operator.norm_seen or 1.0) / problem.metric_unit
    if not problem.g_norm:
        target.estimated_noise = problem.b_norm
        target.doubt = "K explains nothing of b." if problem.b_norm else ""
        return None
    if problem.bounds is None:
        halt = driver.follow(run, lambda method: method.cross_validate(run, target))
        return None if halt is None else driver.failure(run, halt)
    run.change(unbounded := problem.without_bounds(), target)
    aside = Driver(unbounded, reused=False, builder=driver.first_builder)
    halt = aside.follow(run, lambda method: method.cross_validate(run, target))
    aside.close()
    has_noise = halt is None and not target.doubt
    run.change(problem, Discrepancy(target.estimated_noise) if has_noise else target)
    return None if halt is None else optimality_of(run).failure(run, None, halt)
