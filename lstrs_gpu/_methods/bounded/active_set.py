"""The direct method, for a fit with few unknowns: an active-set method on the entries of K.

``lawson_hanson`` finds the face for a fixed μ. The fit in the ball is then solved on that face by a
generalised singular value decomposition, which gives the next μ. The last changes of the face are
made with that decomposition too, since it tells rounding from data. KᵀK is never formed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._backends import libraries
from ..._backends.placement import make_backend
from ..._backends.system.ranks import ALONE
from ..._backends.vectors.space import Array, Space
from ..._operators.metric import require_semidefinite
from ..._operators.rectangular import Rectangular
from ..._result import Halt, Status
from ..._trs.box.box import Box
from ..._trs.candidate import Candidate
from ..._trs.fit.bounded import BoundedFit
from ..._trs.fit.bounded_optimality import BoundedOptimality
from ..._trs.fit.scaled import Iterate, weights
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps
from ..method import Method
from . import lawson_hanson, tradeoff
from .face import Face

_MOST_UNKNOWNS, _MOST_BYTES = 2000, 1 << 29
# Up to so many unknowns on the host, its exact steps alone are the fastest method.
_FEW_UNKNOWNS = 40
# A product with a unit vector is zero to rounding below this many ε of the operator's norm.
_LOST = 4
# From this share of nonzeros on, K counts as dense.
_DENSE_SHARE = 0.1
# The calls of a projected step take as long as reading so many entries of K. That method needs
# the second number of steps even for an easy fit.
_STEP_ENTRIES, _FEWEST_STEPS = 3e5, 30
# The most values of μ to solve for, and the factor by which it moves where nothing is known.
_MOST_MULTIPLIERS, _STRIDE = 30, 100.0


class Price(NamedTuple):
    """What this method costs, in steps of the projected one. It is infinite if it does not fit."""

    with_ball: float = math.inf
    without_ball: float = math.inf
    #: Whether nothing else is worth a try before it.
    is_small: bool = False


def price(fit: BoundedFit) -> Price:
    """The entries of K and of the metric must fit in the host's memory and in the products."""
    m, n, settings = fit.range.size, fit.space.size, fit.problem.settings
    if n > _MOST_UNKNOWNS or (settings.max_matvecs or math.inf) <= 4 * n + 20:
        return Price()
    K = _known_entries(fit.problem.operator.pair) if fit.space.on_host else None
    is_dense = K is not None and K.size >= _DENSE_SHARE * m * n
    # Whoever holds a dense K has room for a few copies of it.
    room = settings.memory or (_MOST_BYTES + is_dense * 8 * n * (5 * m + 8 * n))
    if 8 * n * (5 * (m + fit.metric_range.size) + 3 * n) > fit.space.ranks.smallest(room):
        return Price()
    is_few = fit.space.on_host and n <= _FEW_UNKNOWNS
    if is_few or not is_dense:
        return by_products(fit)._replace(is_small=is_few)
    # Each column that joins the face takes a pass over K, and with a ball over L too. Far fewer
    # join it without a ball.
    step = _STEP_ENTRIES + 2 * m * n
    with_ball, without_ball = (m + n) * n * n / 2 / step, m * n * min(m, n) / 8 / step
    return Price(with_ball, without_ball, with_ball < _FEWEST_STEPS)


def by_products(fit: BoundedFit) -> Price:
    """For a K whose products are far cheaper than a pass over a dense copy of it."""
    return Price(200 + 4 * fit.space.size)


def _known_entries(pair: Rectangular) -> Any:
    """As a dense or sparse matrix on the host, if they take no product."""
    return pair.columns() if pair.columns and pair.domain.ranks.count == 1 else None


class ActiveSet(Method):
    """Every rank does the same work, on the host and in float64."""

    def __init__(self, optimality: BoundedOptimality) -> None:
        super().__init__(optimality)
        self.optimality, self.fit = optimality, optimality.fit
        host = make_backend("numpy", np.zeros(0), np.float64, self.space.size, ALONE, False)
        box = self.fit.box
        #: The sizes below which a product of K, and of L, with a unit vector counts as zero.
        self._noise = 0.0, 0.0
        self._face: Face | None = None
        self._box = Box(host, _whole(self.space, box.lower), _whole(self.space, box.upper))

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        fit, box, start = self.fit, self._box, self.fit.start()
        if not attempt:
            if self.optimality.would_settle(start, start.at):
                return self.optimality.candidate(start)
            self._read_entries()
        elif fit.has_noise:
            # A noise near float32's rounding is decided by singular values that count as zero.
            self._noise = max(self._noise[0] / 64, _LOST * box.space.eps), self._noise[1]
        y = _whole(self.space, start.at.y)
        free, count, record, self._face = box.inside(y) > 0, 1, None, None
        if not attempt and y.size > _FEW_UNKNOWNS:
            y, free = self._approach(run, y, start.multiplier)
        # Between two gains beyond rounding, a variable is released only once. So nothing cycles.
        released = np.zeros(y.size, bool)
        for steps in range(100 + 30 * y.size):
            run.count(iterations=1, eigensolves=1)
            at, multiplier, blocked = self._solve_face(y, free)
            gradient = box.space.combine(weights(multiplier), (at.fit_gradient, at.norm_gradient))
            y, pull = at.y, np.abs(box.projected_gradient(at.y, gradient))
            fit.note(run, "active_set", at, multiplier, box.space.norm(pull))
            yield Convergence("active_set", steps, math.inf, multiplier, 1.0)
            if blocked.any():
                free, count = free & ~blocked, max(count // 2, 1)
                continue
            if record is None or self._is_better(at, record):
                record, released[:] = at, False
            pull[free | released] = 0
            if box.space.norm(pull) > self.optimality.duality.negligible(at, multiplier) / 2:
                strongest = np.argsort(-pull)[:count]
                strongest, count = strongest[pull[strongest] > 0], min(2 * count, y.size)
                free[strongest] = released[strongest] = True
            elif fit.has_noise or not fit.raises_aim(at, multiplier):
                return self.optimality.candidate(fit.record(self._on_backend(at), multiplier))
        raise Halt(Status.STALLED)

    def _approach(self, run: Run, y: np.ndarray, guess: float) -> tuple[np.ndarray, np.ndarray]:
        """A point and a face near the solution's, by solving for one μ after another."""
        fit, low, high = self.fit, -1.0, math.inf
        multiplier, is_cold = fit.given_multiplier or (guess if guess < math.inf else 0.0), True
        for _ in range(_MOST_MULTIPLIERS):
            y, free = self._solve_for(run, multiplier, y, is_cold)
            if self._face is not None and (free == self._face.free).all():
                break
            at = self._measured(y)
            terms = self._face_of(free).terms(at.error, at.roughness)
            if (wanted := tradeoff.best_multiplier(fit, at, *terms)) == multiplier:
                break
            low, high = (multiplier, high) if wanted > multiplier else (low, multiplier)
            if not low < wanted < high:
                middle = math.sqrt(low * high) if low > 0 else min(high / _STRIDE, 1.0)
                wanted, self._face = min(middle, low * _STRIDE) if low > 0 else middle, None
            # On a small matrix the calls of an update cost more than its arithmetic saves.
            is_cold, multiplier = self._K.size + y.size**2 < _STEP_ENTRIES / 2, wanted
        return y, free

    def _solve_for(
        self, run: Run, multiplier: float, y: np.ndarray, is_cold: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Lagrangian's minimiser in the box, and its free variables."""
        box, A, b, (a, c) = self._box, self._K, self._b, map(math.sqrt, weights(multiplier))
        if multiplier:
            L = np.eye(y.size) if self._L is None else self._L
            A, b = np.vstack([a * A, c * L]), np.append(a * b, np.zeros(len(L)))

        def report() -> None:
            run.note("active_set", multiplier * self.fit.multiplier_unit)

        report()
        run.count(iterations=1)
        if is_cold and (found := lawson_hanson.from_corner(A, b, box)) is not None:
            return found, box.inside(found) > 0
        # Without a ball, projection leaves far more variables free than the solution has.
        start = y if multiplier else box.project(np.zeros(y.size))
        return lawson_hanson.from_point(A, b, box, start, _LOST * self.space.eps, report)

    def _face_of(self, free: np.ndarray) -> Face:
        if self._face is None or (free != self._face.free).any():
            self._face = None  # Its room is needed for the next one.
            self._face = Face(self._K, self._L, free, self._noise)
        return self._face

    def _is_better(self, at: Iterate, record: Iterate) -> bool:
        """Beyond rounding: in the constraint until that is met, and then in the objective."""
        fit = self.fit
        if (is_met := fit.is_feasible(record)) != fit.is_feasible(at):
            return not is_met
        if is_met == fit.has_noise:
            return at.norm < record.norm - self._box.space.eps * at.length
        rounding = self._box.space.eps * (at.length + fit.b_norm)
        return fit.objective(at) < fit.objective(record) - rounding

    def _solve_face(self, y: np.ndarray, free: np.ndarray) -> tuple[Iterate, float, np.ndarray]:
        """Move towards the face's solution. Also gives its μ, and the variables in the way."""
        fit, box, face, path = self.fit, self._box, self._face_of(free), np.zeros(y.size)
        # The second pass refines the first.
        for _ in range(2):
            at = self._measured(y)
            misfit, norm = face.terms(at.error, at.roughness)
            multiplier = tradeoff.best_multiplier(fit, at, misfit, norm)
            factors = tradeoff.step(misfit, norm, multiplier)
            path[free] = face.basis @ factors
            # An overshoot by rounding alone is cut off, and blocks nothing.
            room = box.room(y, path)
            blocks = np.abs(path) > room + 4 * box.space.eps * at.length
            if blocks.any():
                y = box.advance(y, path, box.reach(y, path * blocks))
                blocked = blocks & (box.room(y, path) == 0)
                return self._measured(y), multiplier, blocked
            y, error = box.advance(y, path, 1.0), at.error + face.K_images @ factors
        image = at.roughness + face.L_images @ factors if fit.factor else self._image(y)
        return self._iterate(y, error, image), multiplier, blocks

    def _image(self, y: np.ndarray) -> np.ndarray:
        return y if self._L is None else self._L @ y

    def _measured(self, y: np.ndarray) -> Iterate:
        return self._iterate(y, self._K @ y - self._b, self._image(y))

    def _iterate(self, y: np.ndarray, error: np.ndarray, image: np.ndarray) -> Iterate:
        """Its ``roughness`` is the ``image`` under this method's own L."""
        gradients = error @ self._K, image if self._L is None else image @ self._L
        norm = scipy.linalg.blas.dnrm2
        return Iterate(y, error, image, *gradients, norm(error), norm(image), norm(y))

    def _on_backend(self, at: Iterate) -> Iterate:
        fit = self.fit
        fit.require_products(1)
        error = at.error if self._range_basis is None else self._range_basis @ at.error
        y, error = _part(fit.space, at.y), _part(fit.range, error)
        if fit.factor:
            return fit.iterate(y, error, _part(fit.metric_range, self._L_basis @ at.roughness))
        return fit.iterate(y, error, fit.metric_image(y))

    def _read_entries(self) -> None:
        """K and b, and an L with LᵀL = M. None stands for the identity."""
        fit, n, eps, L_noise = self.fit, self.space.size, self.space.eps, _LOST * self.space.eps
        self._K, self._b, self._range_basis = self._entries_of_K(), _whole(fit.range, fit.b), None
        # Fewer rows pay only where many faces are solved, which a plain fit by ``nnls`` is spared.
        is_plain = not (fit.has_noise or (fit.latest and fit.latest.multiplier))
        if n <= _FEW_UNKNOWNS or (len(self._K) > 2 * n and not is_plain):
            self._range_basis, triangle = np.linalg.qr(np.column_stack([self._K, self._b]))
            self._K, self._b = triangle[:, :n], triangle[:, n]
        self._L: np.ndarray | None = None
        if fit.factor:
            self._L_basis, self._L = np.linalg.qr(self._entries(fit.metric_image, fit.metric_range))
            # L is known to the backend's precision, and factored in float64.
            of_factors = 4 * self._box.space.eps * float(np.linalg.norm(self._L))
            L_noise = _LOST * max(eps * math.sqrt(fit.M_norm), of_factors)
        elif fit.metric:
            values, vectors = np.linalg.eigh(self._entries(fit.metric_image, fit.space))
            fit.metric.observe_norm(float(values[-1]))
            require_semidefinite(fit.metric, float(values[0]))
            L_noise = math.sqrt(L_noise * values[-1])
            self._L = np.sqrt(values * (values > L_noise**2))[:, None] * vectors.T
        self._noise = _LOST * fit.problem.resolution * fit.K_norm, float(L_noise)

    def _entries_of_K(self) -> np.ndarray:
        fit, scaling = self.fit, self.problem.scaling
        if (K := _known_entries(fit.problem.operator.pair)) is None:
            fit.require_products(self.space.size)
            return self._entries(fit.forward, fit.range)
        diagonal = _whole(self.space, scaling.diagonal) if scaling else np.ones(self.space.size)
        return (K.toarray() if scipy.sparse.issparse(K) else K) / (diagonal * fit.K_unit)

    def _entries(self, product: Callable[[Array], Array], target: Space) -> np.ndarray:
        columns = [_whole(target, product(_part(self.space, v))) for v in np.eye(self.space.size)]
        if not np.isfinite(matrix := np.column_stack(columns)).all():
            raise Halt(Status.NOT_FINITE)
        return matrix


def _whole(space: Space, v: Array) -> np.ndarray:
    """All ranks' parts, on the host."""
    return np.concatenate(space.ranks.gather(libraries.to_host(v)), dtype=np.float64)


def _part(space: Space, whole: np.ndarray) -> Array:
    first = sum(space.ranks.gather(space.n)[: space.ranks.rank])
    return space.adopt(whole[first : first + space.n].copy())
