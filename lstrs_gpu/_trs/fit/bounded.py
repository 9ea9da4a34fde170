"""The promise for a fit within bounds, and the proof that no point is feasible.

Both rest on duality. For any vector e, ‖Kz − b‖² ≥ 2eᵀ(Kz − b) − ‖e‖², and the right side is linear
in z, so one product Kᵀe bounds it over the whole box. A method's own Ky − b serves as e: it is
free of the rounding that forming Ky − b anew leaves in the range of K. A w for Ly does the same
for ‖Lz‖².
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

from ..._backends.vectors.space import Array
from ..._methods.method import Method
from ..._result import SUCCESS_MESSAGES, Certificate, Halt, Result, Status
from .. import diagnosis, results
from ..candidate import Candidate, Measurement
from ..certificate.proof import ROUNDING_TOLERANCE
from ..run import Run
from ..steps import Steps
from ..verify import Promise, Verdict
from .conditions import with_metric_warning
from .excess import LIKELY_CURVATURE, ExcessProof
from .problem import Fit
from .scaled import BoundedFit, Iterate, PrimalDual, weights

# Singular values below this many ε‖K‖ count as zero.
_NEGLIGIBLE = 10
# Half of what the promise allows, in ε‖K‖‖b‖ for the residual and in roundings of the misfit.
_ROUNDINGS_OF_G, _ROUNDINGS_OF_MISFIT = 5, 50

_EVIDENCE = "The problem is convex, so the optimality conditions prove it global."
_NOTHING_FITS = "No x within the bounds fits the data as closely as noise asks. Raise noise."
_BOX_MISSES = "No x within the bounds lies in the ball. Raise the radius, or move x0."


@dataclass
class BoxCandidate(Candidate):
    """It keeps y itself, since a direction and a length would not land exactly on the bounds."""

    candidate: PrimalDual = field(kw_only=True)


def proposal(candidate: PrimalDual) -> BoxCandidate:
    return BoxCandidate(None, 0.0, candidate.multiplier, Status.BOUNDARY, candidate=candidate)


class BoundedPromise(Promise):
    def __init__(self, fit: BoundedFit) -> None:
        self.fit = fit
        self._proof = ExcessProof(fit.problem) if fit.metric else None
        #: The last iterate for which that has bounded the Lagrangian's fall, and the bound.
        self._proved: tuple[Iterate, float] | None = None

    def judge(self, run: Run, point: Candidate, method: Method) -> Steps[Verdict]:
        """A success, ``INFEASIBLE``, or None. After None, the fit starts from the real products."""
        yield from ()
        assert isinstance(point, BoxCandidate)
        fit, (at, multiplier) = self.fit, point.candidate
        measured = fit.measure(at.y)
        if not math.isfinite(residual := self.residual(measured, multiplier)):
            raise Halt(Status.NOT_FINITE)
        fit.note("check", measured, multiplier, residual)
        status, checked = self.verdict(point.candidate, measured), fit.record(measured, multiplier)
        if status is None:
            return None
        if status is Status.INFEASIBLE:
            return self.result(checked, status, _NOTHING_FITS if fit.has_noise else _BOX_MISSES)
        note = self._rounding_note(checked, residual)
        result = self.result(
            checked, status, f"{SUCCESS_MESSAGES[status]} {_EVIDENCE}{note}", "bound"
        )
        radius = measured.norm if fit.has_noise else fit.limit
        if multiplier == math.inf or not radius:
            return result
        return with_metric_warning(fit.problem, result, measured.length / radius)

    def _rounding_note(self, checked: PrimalDual, residual: float) -> str:
        """Point 7, in the units of the run."""
        fit, (at, multiplier) = self.fit, checked
        if multiplier == math.inf or not (fit.g_norm or multiplier):
            return ""
        radii, unit = fit.unit / fit.run.radius, fit.multiplier_unit
        point = Candidate(None, at.length * radii, multiplier * unit, Status.BOUNDARY)
        measured = Measurement(0.0, residual / weights(multiplier)[0] * unit * radii, 0.0)
        return diagnosis.rounding_note(fit.run, point, measured)

    def result(
        self, checked: PrimalDual, status: Status, message: str, certificate: Certificate = "none"
    ) -> Result:
        """Only a point with a certificate is a success."""
        fit, (at, multiplier) = self.fit, checked
        misfit = at.misfit * fit.misfit_unit
        measured = Fit(misfit * misfit / 2, 0.0, 0.0, misfit)
        point = Candidate(None, 0.0, multiplier * fit.multiplier_unit, status, measured)
        return replace(
            results.result(fit.run, point, certificate != "none", status, message, certificate),
            x=fit.problem.restore_x(fit.to_x(at.y)),
            residual=fit.relative(self.residual(at, multiplier), at, multiplier),
        )

    def verdict(self, candidate: PrimalDual, measured: Iterate, steps: int = 0) -> Status | None:
        """The status of a success or ``INFEASIBLE``, or None if neither is proved.

        The ``steps`` that the method has taken say how many a proof of point 4 may take.
        """
        fit, multiplier = self.fit, candidate.multiplier
        if not fit.is_feasible(measured):
            is_proved = multiplier == fit.constraint_alone and self._excludes(candidate, measured)
            return Status.INFEASIBLE if is_proved else None
        if self.residual(measured, multiplier) > self.allowed_residual(measured, multiplier):
            return None
        if multiplier == math.inf:
            # With a radius, the box only touches the ball, and nothing is said of the misfit.
            is_smallest = fit.has_noise and self._is_smallest(candidate, measured)
            return Status.INTERIOR if is_smallest else None
        is_interior = multiplier == fit.objective_alone
        if (is_interior or self._is_tight(measured)) and self._fits(candidate, measured, steps):
            return Status.INTERIOR if is_interior else Status.BOUNDARY
        return None

    def residual(self, at: Iterate, multiplier: float) -> float:
        return self.fit.space.norm(self._projected_gradient(at, multiplier))

    def allowed_residual(self, at: Iterate, multiplier: float) -> float:
        """Point 1, with the Lagrangian's ``weights``."""
        fit, (a, c) = self.fit, weights(multiplier)
        size = a * fit.K_norm**2 + (c * fit.M_norm if fit.metric else 0.0)
        rounding = _ROUNDINGS_OF_G * a * fit.K_norm * fit.b_norm
        rounding += ROUNDING_TOLERANCE * size * at.length
        return 0.98 * fit.problem.rtol * a * fit.g_norm + fit.space.eps * rounding

    def negligible_residual(self, at: Iterate, multiplier: float) -> float:
        """One that would vanish if K, and L or M, were changed by their own rounding."""
        fit, (a, c) = self.fit, weights(multiplier)
        norm_part = fit.M_norm * at.length if fit.metric else 0.0
        norm_part = math.sqrt(fit.M_norm) * at.norm if fit.factor else norm_part
        return _NEGLIGIBLE * fit.space.eps * (a * fit.K_norm * at.misfit + c * norm_part)

    def _projected_gradient(self, at: Iterate, multiplier: float) -> Array:
        return self.fit.box.projected_gradient(at.y, self.fit.gradient(at, multiplier))

    def _is_tight(self, at: Iterate) -> bool:
        """Point 2, or the band below ``noise``."""
        fit = self.fit
        least = (1 - max(fit.problem.rtol, 4 * fit.space.eps)) * fit.limit
        if fit.has_noise:
            return at.misfit >= least - _ROUNDINGS_OF_MISFIT * fit.misfit_rounding(at)
        return at.norm + fit.norm_rounding(at) >= least

    def _is_smallest(self, candidate: PrimalDual, measured: Iterate) -> bool:
        """Whether nothing in the box has a smaller norm. A small My alone does not show that."""
        fit, sure = self.fit, self.fit.sure_norm(measured)
        share = 1 + math.sqrt(fit.problem.rtol)
        return not (fit.metric and sure) or sure <= share * self._least_norm(candidate, measured)

    def _fits(self, candidate: PrimalDual, measured: Iterate, steps: int) -> bool:
        """Point 4: misfit ≤ (1 + √rtol)·least + rtol·‖b‖ + rounding."""
        fit, (at, multiplier), rtol = self.fit, candidate, self.fit.problem.rtol
        allowance = rtol * fit.b_norm + _ROUNDINGS_OF_MISFIT * fit.misfit_rounding(measured)
        if measured.misfit <= allowance:
            return True
        radius = measured.norm if fit.has_noise else fit.limit
        # The ball's multiplier pays for the room that is left in it, beyond rounding.
        reach = self._reach(at, measured) + fit.norm_rounding(measured)
        room = max(radius - reach / (1 - rtol), 0.0)
        slack = multiplier and multiplier * room * (
            2 * at.norm if fit.factor else 2 * radius - room
        )
        needed = (measured.misfit - allowance) / (1 + math.sqrt(rtol))
        spare = (self._dual_square(at, measured) - slack - needed * needed) / 2
        if spare < 0:
            return False
        if self._is_all_rounding(candidate, spare) or self._gap(at, multiplier, radius) <= spare:
            return True
        return self._proves(candidate, spare, steps)

    def _is_all_rounding(self, candidate: PrimalDual, spare: float) -> bool:
        """The rounding of an M with no factor grows with μ‖y‖, until it would excuse anything."""
        at, multiplier = candidate
        size, a = self.residual(at, multiplier), weights(multiplier)[0]
        if size > self.negligible_residual(at, multiplier):
            return False
        return size <= self._surely_negligible(at, multiplier) or self._is_likely(
            size / a, multiplier, spare
        )

    def _surely_negligible(self, at: Iterate, multiplier: float) -> float:
        """``negligible_residual`` without the part of an M that has no factor."""
        if self.fit.factor:
            return self.negligible_residual(at, multiplier)
        return weights(multiplier)[0] * self.negligible_residual(at, 0.0)

    def _is_likely(self, residual: float, multiplier: float, spare: float) -> bool:
        """Whether the Lagrangian can fall by at most ``spare``, unless it is nearly flat."""
        curvature = LIKELY_CURVATURE * min(multiplier * self.fit.M_norm, self.fit.K_norm**2)
        return residual * residual <= 2 * spare * curvature

    def _dual_square(self, at: Iterate, measured: Iterate) -> float:
        """2eᵀ(Ky − b) − ‖e‖², which is ‖Ky − b‖² − ‖Ky − b − e‖²."""
        return measured.misfit**2 - self.fit.range.norm(measured.error - at.error) ** 2

    def _reach(self, at: Iterate, measured: Iterate) -> float:
        """The part of Ly along w; without a factor, √(yᵀMy)."""
        if not (self.fit.factor and at.norm):
            return measured.norm
        return self.fit.metric_range.dot(at.roughness * (1 / at.norm), measured.roughness)

    def _gap(self, at: Iterate, multiplier: float, radius: float) -> float:
        """The most by which the Lagrangian can fall from y, within the box and the ball."""
        fit, a = self.fit, weights(multiplier)[0]
        residual = self._projected_gradient(at, multiplier)
        gap = self._fall(at, residual, self._surely_negligible(at, multiplier)) / a
        size = fit.space.norm(residual) / a
        lowest = max(fit.metric.known_bound, 0.0) if fit.metric else 1.0
        if lowest:
            gap = min(gap, 2 * radius / math.sqrt(lowest) * size)
        convexity = multiplier * lowest
        return min(gap, size * size / (2 * convexity)) if convexity else gap

    def _proves(self, candidate: PrimalDual, spare: float, steps: int) -> bool:
        """Whether products with K and the metric show that gap to be at most ``spare``."""
        fit, proof, (at, multiplier) = self.fit, self._proof, candidate
        if self._proved is not None and self._proved[0] is at:
            return self._proved[1] <= spare
        if proof is None:
            return False
        residual, a = self._projected_gradient(at, multiplier), weights(multiplier)[0]
        length, useful = fit.space.norm(residual), math.sqrt(2 * spare)
        is_likely = self._is_likely(length / a, multiplier, spare)
        if not (is_likely and steps and proof.is_due(length / a, multiplier, steps)):
            return False
        gradient = fit.space.divide(residual, length), length / a
        limits = useful, self.negligible_residual(at, multiplier) / a
        report = partial(fit.note, "search", at, multiplier, length)
        root = proof.root(fit.run, gradient, multiplier, fit.multiplier_unit, steps, limits, report)
        self._proved = (at, root * root / 2) if root < math.inf else None
        return root <= useful

    def _fall(self, at: Iterate, residual: Array, negligible: float) -> float:
        """The largest value of rᵀ(y − z) in the box. Where that is open, r must be negligible."""
        fit, xp = self.fit, self.fit.space.xp
        room = fit.box.room(at.y, -residual)
        is_open = room > fit.space.huge
        if fit.space.norm(fit.box.mask(is_open) * residual) > negligible:
            return math.inf
        return fit.space.dot(xp.abs(residual), xp.where(is_open, fit.space.zeros(), room))

    def _excludes(self, candidate: PrimalDual, measured: Iterate) -> bool:
        """Whether the constraint exceeds its limit throughout the box."""
        fit, (at, multiplier) = self.fit, candidate
        if fit.has_noise:
            return self._least(at, multiplier, self._dual_square(at, measured)) > fit.limit
        rounding = measured.norm - fit.sure_norm(measured) + 4 * fit.space.eps * measured.norm
        return self._least_norm(candidate, measured) > fit.limit + rounding

    def _least_norm(self, candidate: PrimalDual, measured: Iterate) -> float:
        """A lower bound on √(zᵀMz) in the box."""
        at = candidate.at if self.fit.factor else measured
        return self._least(at, math.inf, at.norm * (2 * self._reach(at, measured) - at.norm))

    def _least(self, at: Iterate, multiplier: float, square: float) -> float:
        """A lower bound in the box on the term with all the weight, from its dual ``square``."""
        residual = self._projected_gradient(at, multiplier)
        if self.fit.space.norm(residual) > (negligible := self.negligible_residual(at, multiplier)):
            square -= 2 * self._fall(at, residual, negligible)
        return math.sqrt(max(square, 0.0))
