"""The proof that A + μM is semidefinite: from a bound where one suffices, or else by a probe.

The methods decide when it works, and may lend it a preconditioner. Whatever it accepts as proved
comes from its own products, or from a factorisation that a layer below the methods has made.
"""

from __future__ import annotations

import math
from typing import Protocol

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Product
from ..._krylov.lanczos import LanczosBasis
from ..._krylov.pacing import Pacer
from ..problem import Problem
from ..run import Run
from ..steps import Convergence, Steps, log_ratio
from . import cg_probe
from .lanczos_probe import LanczosProbe, RitzPair
from .proof import ROUNDING_TOLERANCE, Claim, Proof, certified_shift, rounding_tolerance
from .rows import row_tolerance

# The share of the residual that the eigenvector of a hard case may use up.
_EIGENVECTOR_SHARE = 0.4
# In ε‖A‖: how far rounding may have moved a computed bound.
_BOUND_ROUNDING = 50


class Factorisation(Protocol):
    """Of the whole matrix: by LAPACK, by Cholesky's method, or by a whole Lanczos basis."""

    @property
    def lower_bound(self) -> float:
        """On the eigenvalues. It is −∞ while the factorisation has shown nothing."""


class Certifier:
    """Keeps its probe, so that another multiplier costs only the steps that it adds."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        statistics = problem.operator.statistics
        self._bound = max(
            statistics.lower_bound if statistics else -math.inf,
            problem.operator.known_bound,
            -math.inf if problem.stated_bound is None else problem.stated_bound,
        )
        self._sharper_bound = problem.operator.sharper_bound
        self._probe: LanczosProbe | None = None
        #: The best bound from a factorisation or from the CG probe.
        self._accepted = Proof(-math.inf, "none")
        #: The last bound from the probe that shifts each row by its own tolerance.
        self._by_rows = Proof(-math.inf, "none")
        self._lowest: RitzPair | None = None

    @property
    def probe(self) -> LanczosProbe:
        self._probe = self._probe or LanczosProbe(self.problem)
        return self._probe

    @property
    def lowest(self) -> RitzPair | None:
        """The last ``settle``'s best direction of negative curvature, converged or not."""
        return self._lowest

    def forget_lowest(self) -> None:
        self._lowest = None

    def drop_probe(self) -> None:
        if self._probe is not None:
            self._probe.basis.release()
        self._probe = self._lowest = None

    def accept_factorisation(self, factorisation: Factorisation) -> None:
        if self.problem.metric is None:
            self._accept(Proof(factorisation.lower_bound, "exact"))

    def _accept(self, proof: Proof) -> None:
        self._accepted = max(self._accepted, proof, key=lambda known: known.lower_bound)

    def proof(self, run: Run, claim: Claim) -> Proof | None:
        """What already proves the claim, if anything does. It takes no product."""
        shift, probe = certified_shift(run, claim), self._probe
        raised = self._least_rise(run, claim, shift)
        if self._bound + raised < 0 and self._sharper_bound is not None:
            self._bound, self._sharper_bound = max(self._bound, self._sharper_bound()), None
        if self._bound + raised >= 0:
            # Gershgorin's discs are rounded row by row.
            proof = Proof(self._bound, "bound", self._bound)
            if metric := self.problem.metric:
                against = metric.upper_bound if self._bound >= 0 else max(metric.known_bound, 0.0)
                row_bound = self._bound / against if against else -math.inf
                proof = Proof(-shift, "bound", row_bound, rounding_tolerance(run, claim))
        elif self._accepted.lower_bound + shift >= 0:
            proof = self._accepted
        elif probe is not None and probe.gap(probe.log_risk(run, shift)) <= 0:
            proof = Proof(-shift, "exact" if probe.basis.spans_everything else "probe")
        else:
            return None
        return proof._replace(lower_bound=proof.lower_bound - run.rounding(_BOUND_ROUNDING))

    def proof_by_rows(self, run: Run, claim: Claim) -> Proof | None:
        """As ``proof``, but only one that also passes the test by rows."""
        proof = self.proof(run, claim)
        if proof and proof.covers_rows(run, claim.multiplier):
            return proof
        proof = self._by_rows
        holds = proof.lower_bound + certified_shift(run, claim) >= 0
        return proof if holds and proof.covers_rows(run, claim.multiplier) else None

    def _least_rise(self, run: Run, claim: Claim, shift: float) -> float:
        """By how much the certified shift surely raises each eigenvalue of A."""
        problem, metric = self.problem, self.problem.metric
        if metric is None:
            return shift
        # With ``lower_bound``, or in least squares, assume that M is semidefinite.
        trusted = problem.stated_bound is not None or problem.operator.known_bound >= 0
        lowest = max(metric.known_bound, 0.0) if trusted else metric.known_bound
        return (
            shift and shift * (lowest if shift > 0 else metric.upper_bound)
        ) + rounding_tolerance(run, claim)

    def sharpen_rounding(self, run: Run, multiplier: float, reserve: int = 0) -> None:
        """Prove more of ‖A‖, where rounding and not rtol sets the tolerance."""
        # With a metric, rtol allows nothing along M's small eigenvalues.
        by_rtol = 0.0 if self.problem.metric else run.rtol * max(abs(multiplier), run.gamma)
        if run.rounding(ROUNDING_TOLERANCE / 10) > by_rtol and not run.norm_is_proved:
            run.prove_norm(reserve + (self._probe.basis.replay_cost if self._probe else 0))

    def settle(
        self, run: Run, claim: Claim, reserve: int = 0, tolerance_factor: float = 1.0
    ) -> Steps[RitzPair | None]:
        """Probe until the claim is proved (None), or refuted by a converged Ritz pair.

        In that case μ = −θ is proved instead. ``reserve`` products are left unspent.
        """
        pacer, self._lowest = Pacer(run.operator), None
        while self.proof(run, claim) is None:
            probe, tried, watch = self.probe, claim, None
            basis, shift = probe.basis, certified_shift(run, claim)
            log_risk = probe.log_risk(run, shift) if claim.multiplier > -math.inf else math.inf
            gap = probe.gap(log_risk)
            if log_risk == math.inf and basis.steps:
                self._lowest = pair = probe.lowest_pair(run)
                tried = Claim(-pair.value)
                target = _EIGENVECTOR_SHARE * tolerance_factor * run.aim(-pair.value, 1.0)
                target = math.inf if pair.is_final else target
                proved = self.proof(run, tried) is not None
                if basis.exhausted or (proved and pair.residual <= target):
                    return pair
                log_risk = -math.inf if proved else probe.log_risk(run, certified_shift(run, tried))
                gap = max(probe.gap(log_risk), log_ratio(pair.residual, target))
            elif gap < math.inf and (basis.steps or run.operator.norm_seen):
                watch = basis.watch(shift, gap, run.unit, pacer.patience(basis.steps, gap))
            if basis.steps:
                run.note("probe", tried.multiplier, residual=math.exp(min(log_risk, 0.0)))
            yield Convergence("probe", basis.steps, gap, tried.multiplier, tried.length)
            was_orthogonal = basis.orthogonal
            count = pacer.batch(basis.steps, gap, watch is not None)
            basis.extend(count, run.spare_products - reserve, watch)
            if basis.orthogonal != was_orthogonal:
                self._lowest = None  # The probe started again.
            self.require_stated_bound(run, basis)
            finite = tried.multiplier > -math.inf
            self.sharpen_rounding(run, tried.multiplier if finite else 0.0, reserve)
        return None

    def settle_by_cg(
        self, run: Run, claim: Claim, precondition: Product | None, most_steps: float
    ) -> Steps[Array | None]:
        """Probe until the claim is proved (None), or a direction of lower curvature is found."""
        # A little short, so that the proof survives a change of μ by rounding.
        shift = 0.1 * claim.multiplier + 0.9 * certified_shift(run, claim)
        shifted = cg_probe.Shifted(run.operator, shift)
        if metric := self.problem.metric:
            # A is zero if a random vector has shown nothing of it, and CG needs some curvature.
            lift = rounding_tolerance(run, claim) / 5 if run.operator.norm_seen else run.unit
            shifted = cg_probe.Shifted(run.operator, lift, metric, shift)
        lower = yield from cg_probe.probe(run, claim, shifted, precondition, most_steps)
        if lower is None:
            self._accept(Proof(-shift, "probe", lift=shifted.shift if metric else 0.0))
        return lower

    def settle_by_rows(
        self, run: Run, claim: Claim, precondition: Product | None, most_steps: float, D: Array
    ) -> Steps[Array | None]:
        """As ``settle_by_cg``, on D A D for a positive diagonal D that evens out the rows.

        Each row is shifted by the lesser of its tolerances, so one probe shows both conditions.
        """
        space, xp, rows, multiplier = run.space, run.space.xp, self.problem.rows, claim.multiplier
        assert rows is not None
        room = lift = 0.9 * (certified_shift(run, claim) - multiplier)
        shift, metric = multiplier, self.problem.metric
        if metric:
            # The rows' tolerance holds t|μ|M, and the one by norms a multiple of I.
            room = min(room, row_tolerance(run) * abs(multiplier))
            shift, lift = multiplier + room, rounding_tolerance(run, claim) / 5 or run.unit
        by_row = rows.weights(multiplier)
        by_row *= row_tolerance(run) * rows.largest_at(multiplier) / run.unit
        whole = space.zeros() + lift / run.unit
        shifts = xp.where(by_row > 0, xp.where(by_row < whole, by_row, whole), whole)
        diagonal = (shifts + (0.0 if metric else shift / run.unit)) * D * D
        del by_row, shifts, whole

        def multiply(z: Array) -> Array:
            image = run.operator.apply(x := D * z)
            return D * (space.axpy(shift, metric.apply(x), image) if metric else image)

        scaled = Operator(space, multiply)
        shifted = cg_probe.Shifted(scaled, 0.0, Operator(space, diagonal.__mul__), run.unit)
        lower = yield from cg_probe.probe(run, claim, shifted, precondition, most_steps)
        if lower is None:
            self._by_rows = Proof(-multiplier - room, "probe", row_bound=-multiplier)
        return lower

    def rayleigh_quotient(self, run: Run) -> float:
        """An upper bound on A's lowest eigenvalue (§4.3).

        For an operator that is only code, two steps of the probe give it, show the size of A,
        and test its symmetry.
        """
        if run.operator.statistics is not None:
            if not run.operator.norm_seen:
                run.prove_norm()
            return run.operator.statistics.smallest_diagonal
        basis = self.probe.basis
        while basis.steps < 2 and not basis.exhausted:
            basis.extend(2 - basis.steps, run.spare_products)
        return basis.matrix(run.unit).lowest_value() * run.unit

    def require_stated_bound(self, run: Run, basis: LanczosBasis) -> None:
        """A Ritz value below the user's bound proves that bound wrong."""
        if self.problem.stated_bound not in (None, -math.inf) and basis.steps:
            self.require_above_stated(run, basis.matrix(run.unit).lowest_value() * run.unit)

    def require_above_stated(self, run: Run, seen: float) -> None:
        bound, statistics = self.problem.stated_bound, self.problem.operator.statistics
        seen = min(seen, statistics.smallest_diagonal if statistics else math.inf)
        if bound is None:
            return
        if seen < bound - run.rtol * max(abs(bound), run.gamma) - run.rounding(ROUNDING_TOLERANCE):
            raise ValueError(
                f"lower_bound={self.problem.settings.lower_bound} is wrong: "
                f"A has an eigenvalue at or below {seen:.6g}"
            )
