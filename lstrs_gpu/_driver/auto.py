"""``preconditioner="auto"``: a race between the plain method and preconditioned searches.

The plain method leads at first. A candidate gets a trial once its price is below the work that
the leader has ahead, and as far as the trial risks only a small share of the whole solve. Whoever
is measured to need the least work leads, and the others are paused. All work is counted, never
timed, and every figure is the same on all ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from .._methods.davidson.quadratic import LARGEST, OTHER_VECTORS, SearchMethod, Start
from .._methods.method import Method, SetUp
from .._operators.rectangular import NormalOperator
from .._preconditioners import costs
from .._preconditioners.candidates import Prospect, candidates
from .._preconditioners.inverse import Builder
from .._preconditioners.pencil import Pencil, TooLarge
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.proof import Claim, Proof
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Steps, Task
from .forecast import Contender

T = TypeVar("T")

# The products with which a search starts: g, x and the lowest Ritz vector.
_SEEDS = 3
# In ε‖KᵀK‖. With so much in KᵀK + μI, a fit has one solution, and the normal equations resolve it.
_LEAST_CURVATURE_OF_A_FIT = 1e5
# The field is reviewed each time that the leader's steps have grown by this factor.
_REVIEW = 1.1


class AutomaticMethod(Method):
    def __init__(
        self,
        problem: Problem,
        plain: Callable[[], Method],
        search: Callable[[Builder, Start], SearchMethod],
        pencil: Callable[[], Pencil],
    ) -> None:
        super().__init__(problem)
        self._new_plain, self._search, self._pencil = plain, search, pencil
        operator, self._is_fit = problem.operator, isinstance(problem.operator, NormalOperator)
        self._product = costs.product(self.space, operator.entries)
        if isinstance(operator, NormalOperator):
            self._product = costs.normal_product(self.space, operator.pair.range.size)
        self._iteration = costs.search_iteration(self.space, self._product)
        step = costs.lanczos_step(self.space, self._product)
        self._plain = self._leader = Contender(plain(), step)
        self._searches: dict[Contender, SearchMethod] = {}
        self._candidates: list[Prospect] | None = None
        self._horizon = costs.MODELS_SERVED if problem.settings.inexact else 1.0
        #: Whether a fit's search may lead at μ = 0. A function's products are too dear to bet.
        self._bets_on_full_rank = False
        #: What this job has spent on anything but the leader's steps.
        self._risked_work = self._risked_products = 0.0

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        return self._race(run, lambda method: self._propose(method, run, attempt, tolerance_factor))

    def _propose(
        self, method: Method, run: Run, attempt: int, tolerance_factor: float
    ) -> Steps[Candidate]:
        """Of a fit's many solutions only the plain method finds the shortest."""
        point = yield from method.propose(run, attempt, tolerance_factor)
        if method is self._plain.method or self._is_unique(run, point.multiplier):
            return point
        least = run.rounding(_LEAST_CURVATURE_OF_A_FIT)
        # Beyond the certificate's own tolerance, so that it proves K to have full rank.
        if (yield from method.certify(run, Claim(-least - 2 * run.rtol * run.gamma, point.length))):
            return point
        self._candidates = []
        for search in [search for search in self._searches if search.method is not method]:
            self._retire(search)
        raise Halt(Status.STALLED)

    def _is_unique(self, run: Run, multiplier: float) -> bool:
        """Whether μ alone shows that a search's solution is the one that is wanted."""
        return not self._is_fit or multiplier > run.rounding(_LEAST_CURVATURE_OF_A_FIT)

    def certify(self, run: Run, claim: Claim) -> Steps[Proof | None]:
        return self._race(run, lambda method: method.certify(run, claim))

    def estimate_norm(self, run: Run) -> None:
        self._leader.method.estimate_norm(run)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        self._leader.method.reconsider(run, point, last)

    def salvage(self, run: Run) -> Candidate | None:
        return self._leader.method.salvage(run)

    def hand_over(self, run: Run) -> Candidate | None:
        return self._leader.method.hand_over(run)

    @property
    def preconditioner(self) -> SetUp | None:
        return self._leader.method.preconditioner

    def _race(self, run: Run, job: Callable[[Method], Steps[T]]) -> Steps[T]:
        self._risked_work = self._risked_products = 0.0
        first = costs.FIRST_STEPS_OF_A_FIT if self._is_fit else costs.FIRST_STEPS
        runner, until = self._leader, float(first)
        try:
            while True:
                task = runner.task or Task(run, job(runner.method))
                if runner.task is None:
                    runner.begin(task)
                if (yield from self._advance(run, runner, task, until)):
                    self._leader = runner
                    if self._candidates is not None:
                        run.credit(self.preconditioner and self.preconditioner.builder.name)
                    return task.value
                self._elect(run)
                runner = self._next_trial(run) or self._leader
                until = _REVIEW * runner.steps + 1
                if runner is not self._leader:
                    until = max(until, costs.TRIAL_ITERATIONS)
        finally:
            for contender in (self._plain, *self._searches):
                contender.task = None

    def _advance(self, run: Run, runner: Contender, task: Task[Any], until: float) -> Steps[bool]:
        """Let one contender go on up to a count of steps. True once it has done the job."""
        work, products = runner.work, run.matvecs
        try:
            while runner.steps < until:
                if (report := task.advance()) is None:
                    return True
                runner.hear(report)
                if report.phase == "search":
                    runner.step_cost = max(runner.step_cost, self._iteration)
                yield report
        except (TooLarge, Halt) as error:
            stalled = isinstance(error, TooLarge) or error.status is Status.STALLED
            if runner is self._plain or not stalled:
                raise
            self._retire(runner)
        if runner is not self._leader:
            self._risked_work += runner.work - work
            self._risked_products += (run.matvecs - products) / run.operator.check_cost
        return False

    def _retire(self, search: Contender) -> None:
        search.task = None
        self._searches.pop(search).release()
        if search is self._leader:
            self._leader = self._plain

    def _elect(self, run: Run) -> None:
        """A search takes the lead only by converging. Without that, the plain method has it."""
        leader = self._leader
        is_in_doubt = leader.latest and leader.latest.phase == "search" and not leader.is_converging
        if is_in_doubt and self._plain.task and not (run.operator.entries or self._is_fit):
            # A function's products may be dear, so only a trial's share goes to a search in doubt.
            leader = self._leader = self._plain
        searches = (search for search in self._searches if self._may_lead(run, search))
        rivals = [rival for rival in (self._plain, *searches) if rival is not leader]
        if leader.work < leader.grace or not rivals:
            return
        best = min(rivals, key=lambda contender: contender.work_ahead)
        # A forecast is only a lower bound until its method has shown convergence, whoever leads.
        margin = costs.LEAD ** (leader.is_converging + 2 * (not best.is_converging))
        foresight = costs.FORESIGHT * costs.LEAD ** (2 * best.is_converging)
        if margin * best.work_ahead < leader.steps_ahead(foresight) * leader.step_cost:
            self._leader, best.grace = best, best.work + costs.LEAD * best.work_ahead

    def _may_lead(self, run: Run, search: Contender) -> bool:
        is_wanted = self._bets_on_full_rank or self._is_unique(run, search.multiplier)
        return search.is_converging and is_wanted

    def _next_trial(self, run: Run) -> Contender | None:
        """A new search if one is worth its risk, or else a paused one that has shown too little."""
        leader, ahead = self._leader, self._leader.work_ahead
        if leader.steps < costs.TRIAL_ITERATIONS or leader.work < costs.FIRST_WORK:
            return None
        settings = self.problem.settings
        # A search that may yet be turned down must not use up a limit. A sphere's μ may be below 0.
        must_be_sure = settings.max_matvecs or settings.equality
        if must_be_sure and not self._is_unique(run, leader.multiplier):
            return None
        if ahead > costs.FACTOR_ITERATIONS * self._iteration:
            if self._candidates is None:
                # A solve that has once run out of memory stays plain.
                is_lean = self.space.ranks.count == 1 and not self.problem.workspace.can_shrink
                self._candidates = [] if is_lean else self._new_candidates()
            while candidate := self._best_candidate(run):
                if candidate.builder is not None:
                    return self._enter(run, candidate, candidate.builder)
                self._examine(run, candidate)
        if leader.work < leader.grace:
            return None
        for search in self._searches:
            steps = max((_REVIEW - 1) * search.steps + 1, costs.TRIAL_ITERATIONS - search.steps)
            # One that is known to be slower, or could not catch up, gets no more.
            hopeful = not search.is_converging and search.work_ahead < ahead
            if (
                search is not leader
                and hopeful
                and self._may_risk(run, steps * search.step_cost, steps)
            ):
                return search
        return None

    def _new_candidates(self) -> list[Prospect]:
        pencil, operator = self._pencil(), self.problem.operator
        if isinstance(operator, NormalOperator) and pencil.has_entries:
            self._bets_on_full_rank = operator.pair.range.size >= self.space.size
        return candidates(pencil)

    def _best_candidate(self, run: Run) -> Prospect | None:
        """The cheapest that promises to beat the leader, and whose next stage may be risked."""
        assert self._candidates is not None
        ahead, steps = self._leader.work_ahead, self._plain.steps + self._plain.steps_ahead()
        latest = self._plain.latest
        if self._leader is self._plain and latest and latest.phase == "probe":
            ahead /= costs.HARD_CASE

        def outlook(candidate: Prospect) -> float:
            """A trial may be lost, so of two with about the same price the surer comes first."""
            return candidate.price(steps) + (
                self._at_risk(candidate)[0] if candidate.builder else 0
            )

        waiting = math.inf
        for candidate in sorted(self._candidates, key=outlook):
            price = candidate.price(steps)
            is_sure = candidate.is_exact and candidate.builder is not None
            gain = ahead if candidate.is_exact else ahead * self._horizon
            if price >= min(gain / costs.LEAD**is_sure, 2 * waiting):
                continue
            # A dearer one must not use up the share that a far cheaper one is waiting for.
            if self._may_risk(run, *self._at_risk(candidate)):
                return candidate
            waiting = min(waiting, price)
        return None

    def _at_risk(self, candidate: Prospect) -> tuple[float, int]:
        """The work and the products that its next stage risks."""
        if (builder := candidate.builder) is None:
            return candidate.examination, candidate.examination_products
        if candidate.is_exact:
            return 0.0, 0
        work = builder.first_cost + costs.TRIAL_ITERATIONS * candidate.iteration_cost
        return work, builder.setup_products + _SEEDS + costs.TRIAL_ITERATIONS

    def _may_risk(self, run: Run, work: float, products: float) -> bool:
        leader, plain = self._leader, self._plain
        # The plain method must keep the products for its second pass.
        if run.spare_products / run.operator.check_cost < plain.steps + products + _SEEDS:
            return False
        foreseen_work = plain.work + sum(search.work for search in self._searches)
        foreseen_work += leader.work_ahead
        if work and self._risked_work + work > costs.WORK_AT_RISK * foreseen_work:
            return False
        # Products matter for their own sake where they are limited, or their cost is unknown.
        if not products or (run.operator.entries and not self.problem.settings.max_matvecs):
            return True
        in_phase = plain.latest.steps if plain.latest else 0
        if not run.operator.entries and min(in_phase, plain.to_go) < costs.FUNCTION_STEPS:
            return False
        foreseen_steps = plain.steps + min(plain.to_go, plain.steps)
        return self._risked_products + products <= costs.PRODUCTS_AT_RISK * foreseen_steps

    def _examine(self, run: Run, candidate: Prospect) -> None:
        assert self._candidates is not None
        self._risked_work += candidate.examination
        self._risked_products += candidate.examination_products
        multiplier = self._leader.multiplier / self.problem.metric_unit
        try:
            candidate.examine(multiplier if math.isfinite(multiplier) else 0.0)
        except TooLarge:
            self._candidates.remove(candidate)

    def _enter(self, run: Run, candidate: Prospect, builder: Builder) -> Contender:
        assert self._candidates is not None
        self._candidates.remove(candidate)
        if candidate.is_exact:
            self._candidates = []  # Nothing converges faster.
        leader, multiplier = self._leader, self._leader.multiplier
        # A method that has found neither the boundary nor convergence has nothing worth a product.
        has_found = leader.is_converging or multiplier > 0
        start = Start(leader.method.directions(run) if has_found else [], multiplier)
        is_alone = self._make_room(2 * LARGEST + OTHER_VECTORS + builder.vectors)
        # It may take a few times its usual iterations, which a moving μ can well need.
        grace = 4 * candidate.price(0.0) if candidate.is_exact or is_alone else 0.0
        method = self._search(builder, start)
        search = Contender(method, candidate.iteration_cost, grace)
        self._searches[search] = method
        if grace:
            self._leader = search
        else:
            self._risked_work += builder.first_cost
        return search

    def _make_room(self, vectors: int) -> bool:
        """Give up the paused methods if these vectors do not fit beside them, and say if it did."""
        workspace = self.problem.workspace
        if workspace.room_for(vectors) >= vectors:
            return False
        for search in list(self._searches):
            self._retire(search)
        # The forecast stays, so that the plain method starts again only if it was the better one.
        self._plain.task = None
        del self._plain.method
        workspace.reset()
        self._plain.method = self._new_plain()
        return True
