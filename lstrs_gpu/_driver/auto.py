"""``preconditioner="auto"``: one policy, for every kind of problem.

1. Run the plain method, and forecast its work from its rate of convergence.
2. Start the cheapest preconditioner once ``MARGIN`` times its price is below the work ahead.
3. After a short trial, drop it if its own forecast is over ``MARGIN`` times the best alternative,
   and resume the plain method. From then on its price is at least that forecast.

All work is counted, never timed, and every figure is the same on all ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._methods.davidson.subspace import LARGEST, OTHER_VECTORS
from .._methods.method import Start
from .._operators.rectangular import NormalOperator
from .._preconditioners import costs
from .._preconditioners.candidates import Prospect, prospects
from .._preconditioners.pencil import Pencil, TooLarge
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.proof import Claim
from .._trs.fit.problem import FitProblem
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Convergence, Steps
from .attempts import Attempt, Preconditioned
from .forecast import Forecast

#: Prices and forecasts are rough, so a change of method must be expected to gain this factor.
MARGIN = 1.5
#: Every iteration starts slowly, so a forecast is at most this many times the steps so far.
FORESIGHT = 6.0
#: A forecast with no end in sight may be far too high. So the work that could come to nothing is at
#: most this many times the plain method's so far, which bounds the loss.
WORK_AT_RISK = 3.0
#: Nothing is tried within so many plain steps, or so much counted work: too little could be gained.
FIRST_STEPS, FIRST_WORK = 24, 1e6
#: Pricing anything for a fit takes a copy of K, which costs about so many steps of Golub-Kahan.
FIRST_STEPS_OF_A_FIT = 200
#: The question is put again whenever the steps have grown by this factor, so asking costs little.
REVIEW = 1.1
#: Where products are limited or their cost is unknown, trials may take this share of them.
PRODUCTS_AT_RISK = 0.08
#: In a minimisation, a preconditioner serves about so many models for the price of one set-up.
#: A factor serves the square root of that: its analysis lasts, but its numbers are made again.
MODELS_SERVED = 4.0
#: In ε‖KᵀK‖. With so much in KᵀK + μI a fit has one solution, so any method finds the shortest.
LEAST_CURVATURE_OF_A_FIT = 1e5


class Switch(Exception):
    """Puts an attempt before the present one, which waits. It needs so many vectors."""

    def __init__(self, attempt: Attempt, vectors: int) -> None:
        self.attempt, self.vectors = attempt, vectors


class Auto:
    def __init__(self, problem: Problem, pencil: Callable[[], Pencil]) -> None:
        self.problem, self._new_pencil = problem, pencil
        self._prospects: list[Prospect] | None = None
        self._job: Preconditioned | None = None
        self._trial: Attempt | None = None
        self._tried: Prospect | None = None
        self._next_trial_review = 0.0
        #: Whether a preconditioned solution may be another than the one that is wanted.
        self._wants_shortest = False
        if isinstance(problem, FitProblem):
            self._wants_shortest = not (
                problem.metric or problem.bounds or problem.settings.inexact
            )

    def begin(self) -> None:
        """A new job. A preconditioner that has finished an earlier one is not on trial again."""
        self._plain, self._tested = Forecast(), Forecast()
        self._tried, self._next_review = None, float(FIRST_STEPS)
        self._work_risked, self._products_risked = 0.0, 0

    def hear(self, run: Run, attempt: Attempt, report: Convergence) -> None:
        """Raises ``Switch`` to start a preconditioner, and ``Halt`` to drop one."""
        if attempt is self._trial and self._tried is not None:
            self._tested.hear(report)
            self._review_trial(run, self._tried)
        elif attempt.preconditioned is not None:
            if attempt.preconditioned is not (self._job or attempt.preconditioned):
                # A fit has met its bounds, so what was tried without them may be tried again.
                self._prospects = None
                self.begin()
            self._job = attempt.preconditioned
            self._plain.hear(report)
            if self._plain.steps >= self._next_review:
                self._next_review = REVIEW * self._plain.steps + 1
                self._review(run, attempt)

    def _review(self, run: Run, plain: Attempt) -> None:
        ahead = self._plain_work_ahead()
        if not self._is_worth_a_look(run, ahead):
            return
        if self._prospects is None:
            # A solve that has once run out of memory stays plain.
            is_lean = run.space.ranks.count == 1 and not self.problem.workspace.can_shrink
            self._prospects = [] if is_lean else prospects(self._new_pencil())
        share = 1.0 if self._needs_probe(run, plain) else 0.5
        for prospect in self._prospects:
            prospect.share = share
        served = MODELS_SERVED if self.problem.settings.inexact else 1.0
        while self._prospects:
            if (best := min(self._affordable(run), key=self._rank, default=None)) is None:
                return
            if MARGIN * self._price(best) >= ahead * (
                math.sqrt(served) if best.is_exact else served
            ):
                return
            if not self._may_risk(best):
                return
            self._work_risked += best.work_at_risk
            self._products_risked += best.products_at_risk
            if best.builder is not None:
                self._start(run, plain, best)
            # Looking at the matrix gives a better price, which may change the choice.
            try:
                best.examine(max(self._plain.multiplier, 0.0) / self.problem.metric_unit)
            except TooLarge:
                self._prospects.remove(best)

    def _start(self, run: Run, plain: Attempt, prospect: Prospect) -> None:
        builder, forecast, make = prospect.builder, self._plain, plain.preconditioned
        assert builder and make and plain.method and self._prospects
        self._prospects.remove(prospect)
        # A method that has found neither the boundary nor convergence has nothing worth a product.
        has_found = forecast.multiplier > 0 or forecast.to_go <= FORESIGHT * forecast.steps
        start = Start(plain.method.directions(run) if has_found else [], forecast.multiplier)
        self._trial, self._tried = Attempt(lambda _: make(builder, start)), prospect
        self._tested, self._next_trial_review = Forecast(), 0.0
        raise Switch(self._trial, 2 * LARGEST + OTHER_VECTORS + builder.vectors)

    def _review_trial(self, run: Run, tried: Prospect) -> None:
        """Nothing converges faster than an exact factor, so that needs no trial."""
        steps = self._tested.steps
        if steps < max(tried.trial_steps, self._next_trial_review) or tried.is_exact:
            return
        self._next_trial_review = REVIEW * steps
        others = min(map(self._price, self._affordable(run)), default=math.inf)
        ahead = tried.share * _steps_ahead(self._tested) * tried.iteration_cost
        if ahead <= MARGIN * min(self._plain_work_ahead(), others):
            return
        self._work_risked += (steps - Prospect.trial_steps) * tried.iteration_cost
        self._products_risked += steps - tried.trial_steps
        # A short trial may mislead, and the alternatives may yet prove dearer than they seem.
        tried.put_back(tried.share * _steps_ahead(self._tested, foresight=math.inf))
        assert self._prospects is not None
        self._prospects.append(tried)
        self._trial, self._tried, self._next_review = None, None, 0.0
        raise Halt(Status.STALLED)

    # Forecasts and prices

    def _price(self, prospect: Prospect) -> float:
        prospect.multiplier = max(self._plain.multiplier, 0.0) / self.problem.metric_unit
        hoped = prospect.price(self._plain.steps + _steps_ahead(self._plain))
        return max(hoped, prospect.forecast_work)

    def _rank(self, prospect: Prospect) -> float:
        """A factor whose cost is known cannot fail, so another must be clearly cheaper."""
        is_sure = prospect.is_exact and prospect.builder is not None
        return self._price(prospect) / (MARGIN if is_sure else 1.0)

    def _needs_probe(self, run: Run, plain: Attempt) -> bool:
        """Whether no bound proves the present μ. Fits and inexact steps are priced as if so."""
        settings = self.problem.settings
        if settings.inexact or isinstance(self.problem, FitProblem) or plain.method is None:
            return True
        claim = Claim(max(self._plain.multiplier, 0.0))
        return settings.certify and plain.method.certifier.proof(run, claim) is None

    def _plain_work_ahead(self) -> float:
        return _steps_ahead(self._plain) * self._plain_step_cost()

    def _product_cost(self) -> float:
        operator, space = self.problem.operator, self.problem.space
        if isinstance(operator, NormalOperator):
            stored = operator.pair.stored if space.ranks.count == 1 else 0
            return costs.normal_product(space, operator.pair.range.size, stored)
        return costs.product(space, operator.entries)

    def _plain_step_cost(self) -> float:
        is_krylov = self._plain.latest is not None and self._plain.latest.phase != "search"
        step = costs.lanczos_step if is_krylov else costs.search_iteration
        return step(self.problem.space, self._product_cost())

    # Guards

    def _is_worth_a_look(self, run: Run, ahead: float) -> bool:
        space, product, first = run.space, self._product_cost(), FIRST_WORK
        if isinstance(run.operator, NormalOperator) and not run.operator.lends:
            first = FIRST_STEPS_OF_A_FIT * costs.lanczos_step(space, product)
            first /= MODELS_SERVED if self.problem.settings.inexact else 1.0
        # A trial that may yet be turned down must not use up a limit. A sphere's μ may be below 0.
        must_be_sure = self.problem.settings.max_matvecs or run.target.on_sphere
        return (
            self._plain.steps * self._plain_step_cost() >= first
            and ahead > costs.FACTOR_ITERATIONS * costs.search_iteration(space, product)
            and not (must_be_sure and self._may_not_be_shortest(run, self._plain.multiplier))
        )

    def _may_risk(self, prospect: Prospect) -> bool:
        """An examination solves nothing, so it may cost no more than the plain method has."""
        spent, risk = self._plain.steps * self._plain_step_cost(), prospect.work_at_risk
        if prospect.builder is None and risk > spent:
            return False
        return not risk or self._work_risked + risk <= WORK_AT_RISK * spent

    def _affordable(self, run: Run) -> list[Prospect]:
        return [one for one in self._prospects or [] if self._may_spend(run, one)]

    def _may_spend(self, run: Run, prospect: Prospect) -> bool:
        """Whether the products that its trial risks can be spared."""
        plain = self._plain
        products = prospect.products_at_risk + (0 if prospect.builder else prospect.trial_steps)
        # The plain method must keep the products for its second pass.
        if run.spare_products / run.operator.check_cost < plain.steps + products:
            return False
        has_entries = prospect.pencil.has_entries
        if prospect.is_exact or (has_entries and not self.problem.settings.max_matvecs):
            return True
        foreseen = plain.steps + min(plain.to_go, plain.steps)
        return self._products_risked + products <= PRODUCTS_AT_RISK * foreseen

    def _may_not_be_shortest(self, run: Run, multiplier: float) -> bool:
        is_sphere = run.target.on_sphere and isinstance(self.problem, FitProblem)
        is_small = multiplier <= run.rounding(LEAST_CURVATURE_OF_A_FIT)
        return is_small and (self._wants_shortest or is_sphere)

    def require_shortest(self, run: Run, attempt: Attempt, candidate: Candidate) -> Steps[None]:
        """A preconditioned solution of a fit is accepted only if the minimiser is unique."""
        if attempt is not self._trial or not self._may_not_be_shortest(run, candidate.multiplier):
            return
        assert attempt.method is not None
        # Beyond the certificate's own tolerance, so that it proves K to have full rank.
        least = run.rounding(LEAST_CURVATURE_OF_A_FIT) + 2 * run.rtol * run.gamma
        claim, self._tried = Claim(-least, candidate.length), None
        yield from attempt.method.help_to_prove(run, claim)
        if attempt.method.certifier.proof(run, claim) is None:
            self._prospects = []
            raise Halt(Status.STALLED)


def _steps_ahead(forecast: Forecast, foresight: float = FORESIGHT) -> float:
    """Doubled for the certificate and the second pass, unless only the certificate is left."""
    to_go = min(forecast.to_go, foresight * max(forecast.steps, 1))
    if forecast.latest is None or forecast.latest.phase != "probe":
        return 2 * to_go
    # A probe shows no progress at first, but mostly takes about as many steps as the solution did.
    expected = MARGIN * (forecast.steps - forecast.latest.steps) - forecast.latest.steps
    return min(to_go, expected) if expected > 0 else to_go
