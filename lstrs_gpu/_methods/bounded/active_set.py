"""The direct method, for a fit with few unknowns: an active-set method on the entries of K.

It follows Lawson and Hanson (Solving Least Squares Problems, 1974, chapter 23), with the fit in the
ball solved on each face by a generalised singular value decomposition. KᵀK is never formed.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._backends import libraries
from ..._backends.placement import make_backend
from ..._backends.system.ranks import ALONE
from ..._backends.vectors.space import Array, Space
from ..._operators.metric import require_semidefinite
from ..._result import Halt, Status
from ..._trs.box.box import Box
from ..._trs.candidate import Candidate
from ..._trs.fit.bounded import BoundedFit
from ..._trs.fit.bounded_optimality import BoundedOptimality
from ..._trs.fit.scaled import Iterate, weights
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps
from ..method import Method
from . import tradeoff
from .tradeoff import Term

_MOST_UNKNOWNS, _MOST_BYTES = 1200, 1 << 28
# A product with a unit vector is zero to rounding below this many ε of the operator's norm.
_LOST = 4


def is_affordable(fit: BoundedFit) -> bool:
    """Whether the entries of K and of the metric fit in the host's memory and in the products."""
    n, settings = fit.space.size, fit.problem.settings
    rows = fit.range.size + fit.metric_range.size
    room = fit.space.ranks.smallest(min(settings.memory or math.inf, _MOST_BYTES))
    has_products = settings.max_matvecs is None or settings.max_matvecs > 4 * n + 20
    return n <= _MOST_UNKNOWNS and 8 * n * (2 * rows + 8 * n) <= room and has_products


def _svd(matrix: np.ndarray, full: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")


class Face:
    """A basis X of the free variables, in which K X and L X both have orthogonal columns."""

    def __init__(self, K: np.ndarray, L: np.ndarray, K_noise: float, L_noise: float) -> None:
        """Each noise is the size below which a product with a unit vector counts as zero."""
        left, values, right = _svd(np.vstack([K, L]))
        kept = values > K_noise
        top, bottom = left[: len(K), kept], left[len(K) :, kept]
        rotation = _svd(top, full=len(K) < top.shape[1])[2].T
        # Where K dominates, only L's own singular values tell the directions apart (Van Loan).
        large = np.linalg.norm(top @ rotation, axis=0) > math.sqrt(0.5)
        block = bottom @ rotation[:, large]
        rotation[:, large] = rotation[:, large] @ _svd(block, full=len(L) < block.shape[1])[2].T
        self.basis = (right[kept].T / values[kept]) @ rotation
        lengths = np.linalg.norm(self.basis, axis=0)
        self.K_images, self.L_images = (
            images * (np.linalg.norm(images, axis=0) > noise * lengths)
            for images, noise in ((top @ rotation, K_noise), (bottom @ rotation, L_noise))
        )

    def terms(self, error: np.ndarray, image: np.ndarray) -> tuple[Term, Term]:
        """From Ky − b and Ly."""
        K, L = self.K_images, self.L_images
        return Term((K * K).sum(axis=0), error @ K), Term((L * L).sum(axis=0), image @ L)


class ActiveSet(Method):
    """Every rank does the same work, on the host and in float64."""

    def __init__(self, optimality: BoundedOptimality) -> None:
        super().__init__(optimality)
        self.optimality, self.fit = optimality, optimality.fit
        host = make_backend("numpy", np.zeros(0), np.float64, self.space.size, ALONE, False)
        box = self.fit.box
        #: The sizes below which a product of K, and of L, with a unit vector counts as zero.
        self._noise = 0.0, 0.0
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
        free, count, record = box.inside(y) > 0, 1, None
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
        fit, box, K, L = self.fit, self._box, self._K, self._L
        face, path = Face(K[:, free], L[:, free], *self._noise), np.zeros(y.size)
        # The second pass refines the first.
        for _ in range(2):
            at = self._iterate(y, K @ y - self._b, L @ y)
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
                return self._iterate(y, K @ y - self._b, L @ y), multiplier, blocked
            y, error = box.advance(y, path, 1.0), at.error + face.K_images @ factors
        image = at.roughness + face.L_images @ factors if fit.factor else L @ y
        return self._iterate(y, error, image), multiplier, blocks

    def _iterate(self, y: np.ndarray, error: np.ndarray, image: np.ndarray) -> Iterate:
        """Its ``roughness`` is the ``image`` under this method's own L."""
        gradients, norm = (error @ self._K, image @ self._L), scipy.linalg.blas.dnrm2
        return Iterate(y, error, image, *gradients, norm(error), norm(image), norm(y))

    def _on_backend(self, at: Iterate) -> Iterate:
        fit = self.fit
        fit.require_products(1)
        y, error = _part(fit.space, at.y), _part(fit.range, self._range_basis @ at.error)
        if fit.factor:
            return fit.iterate(y, error, _part(fit.metric_range, self._L_basis @ at.roughness))
        return fit.iterate(y, error, fit.metric_image(y))

    def _read_entries(self) -> None:
        """K and b in an orthonormal basis of their range, and an L with LᵀL = M."""
        fit, n, eps = self.fit, self.space.size, self.space.eps
        fit.require_products(n)
        both = np.column_stack([self._entries(fit.forward, fit.range), _whole(fit.range, fit.b)])
        self._range_basis, triangle = np.linalg.qr(both)
        self._K, self._b, L_noise = triangle[:, :n], triangle[:, n], _LOST * eps
        if fit.metric is None:
            self._L = np.eye(n)
        elif fit.factor:
            self._L_basis, self._L = np.linalg.qr(self._entries(fit.metric_image, fit.metric_range))
            # L is known to the backend's precision, and factored in float64.
            of_factors = 4 * self._box.space.eps * float(np.linalg.norm(self._L))
            L_noise = _LOST * max(eps * math.sqrt(fit.M_norm), of_factors)
        else:
            values, vectors = np.linalg.eigh(self._entries(fit.metric_image, fit.space))
            fit.metric.observe_norm(float(values[-1]))
            require_semidefinite(fit.metric, float(values[0]))
            L_noise = math.sqrt(L_noise * values[-1])
            self._L = np.sqrt(values * (values > L_noise**2))[:, None] * vectors.T
        self._noise = _LOST * eps * fit.K_norm, float(L_noise)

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
