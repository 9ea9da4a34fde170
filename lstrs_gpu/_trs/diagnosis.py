"""What a message adds where rounding has limited a solve: the cause, and the remedy."""

from __future__ import annotations

import math

from .. import _warnings
from .._operators.precision import COARSEST, is_coarse, product_precision
from .._operators.rectangular import NormalOperator
from .._result import Halt, Status
from .candidate import Candidate
from .run import Run

# Rows this far apart in size are named as the likely cause of a failure.
_UNEVEN = 1e4
# Products with ten bits are never measured to be more precise than this.
_FINEST_TF32 = 1e-5


def has_uneven_rows(run: Run) -> bool:
    rows = run.problem.rows
    return rows is not None and rows.largest > _UNEVEN * rows.smallest_nonzero


def _has_two_sizes(run: Run) -> bool:
    """Whether no row lies between the small ones and the large ones, as with a penalty."""
    rows, xp = run.problem.rows, run.space.xp
    assert rows is not None
    sizes, middle = rows.relative(), rows.spread**-0.5
    is_between = xp.logical_and(sizes > middle / 10, sizes < middle * 10)
    return not run.space.largest_entry(xp.where(is_between, sizes, run.space.zeros()))


def has_coarse_products(run: Run) -> bool:
    """Whether a fit's products are coarser than their float type, as they are with TF32."""
    operator, space = run.operator, run.space
    if not isinstance(operator, NormalOperator):
        return False
    # Solves with C would add rounding of their own to the measurement.
    if operator.lends and run.spare_products >= 8 * operator.check_cost and not run.problem.scaling:
        product_precision(operator, run.problem.settings.seed)
    return is_coarse(operator.relative_precision or 0.0, space) and not space.saw_float32


def explained(run: Run, halt: Halt) -> Halt:
    """The halt, with its likely cause if the rows or the products show one."""
    if halt.status not in (Status.STALLED, Status.NOT_SYMMETRIC):
        return halt
    operator, rows = run.operator, run.problem.rows
    if rows is not None and has_uneven_rows(run):
        halt.message += (
            f" The rows of A range in size from {rows.smallest_nonzero:.1e} to "
            f"{rows.largest:.1e}. Give the unknowns more even units, as with scaling."
        )
        if _has_two_sizes(run):
            halt.message += (
                " Or eliminate the unknowns that a penalty holds, or lower the penalty to 1e10 "
                "times the other rows."
            )
    elif run.problem.has_entries or run.space.saw_float32:
        pass
    elif operator.relative_precision is not None or run.spare_products >= 2 * operator.check_cost:
        precision = product_precision(operator, run.problem.settings.seed)
        if precision > COARSEST:
            halt.message += " The product is not linear."
        elif is_coarse(precision, run.space):
            halt.message += f" The products are accurate only to about {precision:.0e}."
        if _FINEST_TF32 < precision <= COARSEST:
            halt.message += (
                " On a GPU, PyTorch and JAX may use TF32. Under torch.backends, set fp32_precision "
                "to 'ieee' in cuda.matmul, cudnn.conv and cudnn.rnn (before PyTorch 2.9, set "
                "allow_tf32 to False in cuda.matmul and cudnn). In JAX, set "
                "jax_default_matmul_precision to 'highest'."
            )
    return halt


def rounding_caveats(run: Run, point: Candidate, residual: float) -> list[str]:
    """A residual above √rtol·max(‖g‖, |μ|‖x‖) is never passed over in silence."""
    reference = max(run.gamma, abs(point.multiplier) * point.length)
    room = math.sqrt(run.rtol) * reference - residual
    # The measurement is itself rounded, by about ε·|A||x|.
    unseen, rows = run.rounding(1) * point.length, run.problem.rows
    by_rows = rows is not None and not run.problem.has_matrix_scaling
    if room < unseen and rows and by_rows and point.direction is not None:
        share = run.space.norm(rows.weights(0.0) * point.direction)
        unseen = run.space.eps * rows.largest * share * point.length
    if unseen <= room:
        return []
    if run.space.itemsize == 8:
        remedy = "Improve the conditioning with a smaller radius or better units."
    elif run.problem.is_promotable:
        workspace = run.problem.workspace
        if run.spare_products < run.problem.posing_cost:
            remedy = "Raise max_matvecs, so that the solve can go on in float64."
        elif workspace.is_explicit and not workspace.holds_float64():
            remedy = "Raise memory, so that the solve can go on in float64."
        else:
            place = "host" if run.space.on_host else "device"
            remedy = f"The {place}'s memory is too full to go on in float64; free some of it."
    else:
        remedy = "For a smaller one, compute in float64."
    note = (
        f"Rounding in {run.space.precision.__name__} leaves a relative residual of about "
        f"{max(residual, unseen) / (reference or run.unit):.0e}, so x may be inaccurate. "
        f"{remedy}"
    )
    return [note]


def metric_caveats(run: Run, length: float, residual: float = 0.0) -> list[str]:
    """For an M with no factor, whose rounding error scales with all of x.

    Near M's null space that hides the size of x, and excuses a large residual. ``length`` is in
    radii, and ``residual`` is a relative one that is the metric's doing.
    """
    metric, share = run.problem.metric, math.sqrt(run.rtol)
    if metric is None or metric.factor or not run.problem.g_norm:
        return []
    if max(blur := run.space.eps * metric.norm_proved * length * length, residual) <= share:
        return []
    left = f" and leaves a relative residual of {residual:.0e}" if residual > share else ""
    return [
        f"Rounding in {run.space.precision.__name__} blurs xᵀM x by about {blur:.0e} of the "
        f"radius squared{left}, so x may be inaccurate. Pass an L with LᵀL = M as scaling, which "
        "keeps twice the digits."
    ]


def warn(text: str) -> None:
    """The warning points to the user's own call."""
    _warnings.warn(text, RuntimeWarning)
