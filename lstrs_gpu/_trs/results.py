"""From a measured point to the ``Result`` that the user gets."""

from .._result import Certificate, Halt, Result, Status
from .candidate import Candidate
from .run import Run


def failure(run: Run, point: Candidate | None, halt: Halt) -> Result:
    """Report the better of a feasible point and x = 0, which the sphere rules out."""
    zero, on_sphere = Candidate(None, 0.0, 0.0, halt.status), run.target.on_sphere
    at_zero = run.measure(zero).objective
    if on_sphere and (point is None or point.direction is None):
        downhill = run.space.scale(run.space.copy(run.problem.g_direction), -1.0)
        start = downhill if run.gamma else run.space.random_direction(run.problem.settings.seed)
        point = run.candidate(start, 1.0, 0.0, halt.status)
    if point is not None and point.measured is None and run.spare_products >= 0:
        run.measure(point)
    if point is None or not (on_sphere or (point.measured and point.measured.objective <= at_zero)):
        point = zero
    message = halt.message
    is_narrower = run.space.saw_float32 and not run.problem.has_entries
    if is_narrower and halt.status in (Status.STALLED, Status.NOT_SYMMETRIC):
        message += " The operator computes in float32: set rtol to 1e-4, or pass float32 data."
    return result(run, point, halt.status, message, "none", success=False)


def result(
    run: Run,
    point: Candidate,
    status: Status,
    message: str,
    certificate: Certificate,
    success: bool,
) -> Result:
    space, norm, measured = run.space, run.radius * point.length, point.measured
    if point.direction is None:
        x = space.zeros()
    elif space.tiny / space.eps**0.5 < norm < space.huge:
        # With an rtol finer than rounding, only erring outwards keeps ‖x‖ ≥ (1 − rtol)Δ.
        x = space.scale(point.direction, norm * (1 + max(2 * space.eps - run.rtol, 0.0)))
    else:
        raise run.out_of_range(norm)
    return run.problem.result(
        point,
        run.unit,
        x=run.problem.to_user(x),
        objective=measured.objective if measured else float("nan"),
        multiplier=point.multiplier / run.problem.metric_unit + 0.0,
        success=success,
        status=status,
        message=message,
        residual=run.relative(measured.residual, point.multiplier) if measured else float("nan"),
        certificate=certificate,
        matvecs=run.matvecs,
        iterations=run.iterations,
        eigensolves=run.eigensolves,
        backend=space.name,
        history=tuple(run.history),
        preconditioner=run.preconditioner,
        preconditioner_calls=run.preconditioner_calls,
        promoted=run.problem.is_promoted,
    )
