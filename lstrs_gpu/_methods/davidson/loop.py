"""Davidson's loop over a subspace, with the probe that certifies its solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from ..._backends.vectors.space import Array, Product
from ..._krylov.cg import STEPS_PER_LOOK, NotDefinite
from ..._preconditioners.inverse import Builder
from ..._result import Halt, Status, Unrepeatable
from ..._trs.candidate import Candidate
from ..._trs.certificate.proof import Claim
from ..._trs.fit.cross_validation import CrossValidation
from ..._trs.optimality import Optimality
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps, log_ratio
from ..method import Method, SetUp, Start
from ..shifted_inverse import ShiftedInverse
from .correction import SNAPSHOTS, Correction
from .cross_validation import Sweep
from .record import LONGEST_REST, PATIENCE, Record
from .subspace import SMALLEST, Subspace

# After so many runs of CG that have not halved the residual, single steps go on until one has.
_MOST_IDLE_RUNS = 12


class Davidson(Method):
    #: Cross-validation's own basis, until μ has settled.
    _sweep: Sweep | None = None

    def __init__(
        self,
        optimality: Optimality,
        form: Callable[[int], Subspace],
        builder: Builder | None,
        start: Start,
    ) -> None:
        """``form`` makes the subspace, given the vectors that the preconditioner holds."""
        super().__init__(optimality)
        self.subspace = form(builder.vectors if builder else 0)
        self.subspace.multiplier, self._seeds = max(start.multiplier, 0.0), start.vectors
        self.inverse = (
            ShiftedInverse(builder, self.certifier, start.multiplier) if builder else None
        )
        #: Whether a probe has found curvature that the directions from g had missed.
        self._was_refuted = False
        #: A run of CG whose directions have yet to join the basis.
        self._correction: Correction | None = None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        subspace = self.subspace
        if attempt and 0 < len(subspace) * run.operator.check_cost < run.spare_products:
            subspace.refresh(run)
        self._was_refuted &= attempt > 0
        if not len(subspace):
            self._seeds += [*subspace.guessed_directions(), subspace.first_direction(run)]
        self._take_in(run)
        # With g = 0 only the probe can find a direction.
        probes = self.problem.settings.certify or not run.gamma
        while True:
            yield from self._converge(run, tolerance_factor)
            claim, size = subspace.claim(run) if probes else None, len(subspace)
            if claim is None or (lower := (yield from self._refute(run, claim))) is None:
                break
            self._was_refuted = True
            if not self._expand(run, lower):
                raise Halt(Status.STALLED)
        if len(subspace) != size:
            subspace.solve(run, tolerance_factor)
        candidate = subspace.candidate(run)
        if self._was_refuted and candidate.status is Status.BOUNDARY:
            candidate.status = Status.HARD_CASE
        return candidate

    def _converge(self, run: Run, tolerance_factor: float) -> Steps[None]:
        """Append the preconditioned residual of the small problem's solution, until it is small."""
        subspace, inverse, record = self.subspace, self.inverse, Record()
        # A few times n is more than Lanczos would take, which is left half of the products.
        most = min(4 * (self.space.size + PATIENCE), max(run.limit / 2, LONGEST_REST))
        most = most if inverse else math.inf
        is_slow, in_runs, idle_runs = False, 0, 0
        while True:
            subspace.solve(run, tolerance_factor)
            vector, size, aim, has_converged = subspace.residual(
                run, record, tolerance_factor, inverse is not None
            )
            run.count(iterations=1)
            if has_converged:
                return
            subspace.require_progress(run, record, inverse is not None)
            if record.steps + in_runs > most:
                raise Halt(Status.STALLED)
            yield self._convergence(steps := record.steps + in_runs, size, aim)
            if inverse:
                inverse.follow(run, *subspace.spectrum(run), record.residuals, aim)
            is_slow, idle_runs = is_slow or record.is_slow, idle_runs if record.idle else 0
            if is_slow and idle_runs < _MOST_IDLE_RUNS and self._start_run(run, vector, size, aim):
                del vector
                taken, has_ended = yield from self._run(run, steps, aim, most)
                in_runs, idle_runs = in_runs + taken, idle_runs + (has_ended or _MOST_IDLE_RUNS)
                continue
            # Where the preconditioner adds nothing new, the residual itself does.
            grown = inverse and self._expand(run, self._preconditioner(run)(vector))
            if not (grown or self._expand(run, vector)):
                # The residual is orthogonal to V, so it was all rounding.
                subspace.solve(run, tolerance_factor)
                return
            del vector

    def _convergence(self, steps: int, size: float, aim: float) -> Convergence:
        gap, subspace = log_ratio(size, aim), self.subspace
        return Convergence("search", steps, gap, subspace.multiplier, subspace.length)

    # Runs of conjugate gradients

    def _start_run(self, run: Run, residual: Array, size: float, aim: float) -> bool:
        """False if there is to be none. Otherwise it has taken over the residual."""
        subspace, inverse = self.subspace, self.inverse
        if self._steps_to_spare(run) < 1:
            return False
        if inverse and not inverse.prepare_run(run, *subspace.spectrum(run), size):
            return False
        if (at := subspace.linearise(run, size)) is None:
            return False
        precondition = self._preconditioner(run) if inverse else None
        self._correction = Correction(self.space, at, residual, size, aim, precondition)
        return True

    def _run(self, run: Run, before: int, aim: float, most: float) -> Steps[tuple[int, bool]]:
        """Gives its steps, and whether it came to its own end. The iteration has had ``before``."""
        correction, subspace, inverse = self._correction, self.subspace, self.inverse
        assert correction is not None
        steps, best, best_at = 0, math.inf, 0
        try:
            while not correction.has_ended and (spare := self._steps_to_spare(run)) > 0:
                correction.advance(min(STEPS_PER_LOOK, spare), run.operator.runs_user_code)
                run.count(iterations=correction.steps - steps)
                steps, size = correction.steps, correction.size
                if size < best / 2:
                    best, best_at = size, steps
                if before + steps > most or steps > 2 * best_at + PATIENCE + 2 * self.space.size:
                    break
                if not correction.has_ended:
                    subspace.note(run, size)
                    yield self._convergence(before + steps, size, aim)
        except NotDefinite:
            if inverse and not correction.steps:
                inverse.distrust()
        if inverse:
            inverse.count_iterations(steps)
        has_ended = correction.has_ended
        del correction
        self._take_in(run)
        return steps, has_ended

    def _steps_to_spare(self, run: Run) -> int:
        """A run must leave the products that its directions take to join the basis."""
        return run.spare_products // run.operator.check_cost - SNAPSHOTS - 1

    def _take_in(self, run: Run) -> None:
        """Add the seeds, and what a run has found, even one that was cut short."""
        if self._correction is not None:
            self._seeds += self._correction.directions()
            self._correction = None
            self.subspace.make_room(run, len(self._seeds))
        while self._seeds:
            self._expand(run, self._seeds.pop(0))

    def _preconditioner(self, run: Run) -> Product:
        assert self.inverse is not None
        return partial(self.subspace.precondition, partial(self.inverse.apply, run))

    def _expand(self, run: Run, vector: Array) -> bool:
        if run.spare_products < run.operator.check_cost:
            raise Halt(Status.MAX_MATVECS)
        if len(self.subspace) >= self.subspace.capacity:
            self.subspace.restart(run)
        return self.subspace.expand(vector)

    def cross_validate(self, run: Run, target: CrossValidation) -> Steps[None]:
        self._sweep = self._sweep or Sweep(run, self.inverse, self.subspace.capacity)
        self._seeds = [(yield from self._sweep.settle(run, target, self._seeds))]
        self._sweep.release()
        self._sweep = None

    # The certificate

    def help_to_prove(self, run: Run, claim: Claim) -> Steps[None]:
        # A factorisation may prove the claim with no probe.
        if self.inverse and not self.certifier.proof(run, claim):
            self.inverse.require(claim.multiplier)
        if (lower := (yield from self._refute(run, claim))) is not None:
            self._seeds.append(lower)

    def _refute(self, run: Run, claim: Claim) -> Steps[Array | None]:
        """None once the claim is proved; otherwise a direction of lower curvature."""
        certifier, inverse = self.certifier, self.inverse
        if self._is_proved(run, claim):
            return None
        # CG needs positive curvature, and a zero A has no rounding allowance to give it any.
        if inverse and inverse.is_definite and run.operator.norm_seen:
            inverse.require(claim.multiplier)
            try:
                return (yield from self._probe(run, claim, self._preconditioner(run)))
            except NotDefinite:
                inverse.distrust()
        if self._suits_lanczos_probe:
            try:
                if (lowest := (yield from certifier.settle(run, claim))) is None:
                    return None
                if certifier.probe.eigenvector_cost(lowest) > run.spare_products:
                    raise Halt(Status.MAX_MATVECS)
                return self.space.copy(certifier.probe.eigenvector(lowest))
            except Unrepeatable:
                certifier.drop_probe()
        return (yield from self._probe(run, claim, None))

    def _is_proved(self, run: Run, claim: Claim) -> bool:
        self.certifier.sharpen_rounding(run, claim.multiplier)
        return self.certifier.proof(run, claim) is not None

    @property
    def _suits_lanczos_probe(self) -> bool:
        return self.problem.operator.repeatable and self.problem.metric is None

    def _probe(self, run: Run, claim: Claim, precondition: Product | None) -> Steps[Array | None]:
        if self.subspace.capacity == len(self.subspace) == SMALLEST:
            self.subspace.restart(run)  # Makes room for the probe's vectors.
        return self.certifier.settle_by_cg(run, claim, precondition, most_probe_steps(run))

    # For the driver

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        self.subspace.reconsider(run, point, last)

    def salvage(self, run: Run) -> Candidate | None:
        unfinished = self._correction or self._sweep
        if unfinished is not None and run.spare_products >= run.operator.check_cost:
            for direction in unfinished.directions()[:1]:
                self._expand(run, self.space.copy(direction))
        return self.hand_over(run)

    def present_point(self, run: Run) -> Candidate | None:
        """Solving again would forget the last step, which a restart keeps."""
        return self.subspace.candidate(run)

    def hand_over(self, run: Run) -> Candidate | None:
        if not len(self.subspace):
            return None
        self.subspace.solve(run, 1.0)
        return self.subspace.candidate(run)

    def directions(self, run: Run) -> list[Array]:
        if self._sweep is not None:
            return self._sweep.directions()
        point = self.hand_over(run)
        found = [] if point is None or point.direction is None else [point.direction]
        # A run that is interrupted is never resumed, but its directions may be taken in later.
        if self._correction is not None:
            self._seeds, self._correction = self._correction.directions()[:1], None
        return found + [self.space.copy(seed) for seed in self._seeds]

    def release(self) -> None:
        self.subspace.release()
        if self._sweep is not None:
            self._sweep.release()

    @property
    def preconditioner(self) -> SetUp | None:
        return self.inverse.set_up if self.inverse else None


def most_probe_steps(run: Run) -> float:
    """The steps after which a probe's preconditioner counts as unfit."""
    return 10 * (PATIENCE + run.iterations)
