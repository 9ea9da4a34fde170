"""Seeded fits within bounds, and their judge: the optimality conditions in extended precision."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

from lstrs_gpu import Status, least_squares

LONG = np.longdouble


def norm(v):
    return float(np.sqrt((np.asarray(v, LONG) ** 2).sum()))


@dataclass
class Case:
    K: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: What else ``least_squares`` is given, with ``scaling`` and ``metric`` as dense arrays.
    options: dict
    #: How K is passed.
    form: object = np.asarray
    label: str = ""

    def solve(self, **more):
        bounds = (self.lower, self.upper)
        return least_squares(self.form(self.K), self.b, bounds=bounds, **self.options, **more)


def _matrix(rng, kind, m, n):
    K = rng.standard_normal((m, n))
    if kind == "graded":
        U, values, Vt = np.linalg.svd(K, full_matrices=False)
        return U * np.geomspace(1, 10 ** -rng.uniform(1, 12), values.size) @ Vt
    if kind == "low rank":
        rank = rng.integers(1, max(min(m, n) // 2, 1) + 1)
        return rng.integers(-3, 4, (m, rank)) @ rng.integers(-3, 4, (rank, n)).astype(float)
    if kind == "repeated":
        return (K * (rng.random(n) < 0.8))[:, rng.integers(0, n, n)]
    if kind == "blur":
        offsets = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
        return np.exp(-((offsets / rng.uniform(0.02, 0.3)) ** 2))
    if kind == "integer":
        return rng.integers(0, 2, (m, n)).astype(float)
    return K * 10 ** rng.uniform(-2, 2, n) if kind == "columns" else K


def _box(rng, kind, n):
    if kind == "positive":
        return np.zeros(n), np.full(n, np.inf)
    if kind == "unit":
        return np.zeros(n), np.ones(n)
    lower = rng.standard_normal(n) if kind == "shifted" else -rng.random(n)
    upper = lower + 2 * rng.random(n) * (rng.random(n) < 0.85)
    is_open = rng.random((2, n)) < 0.25
    return np.where(is_open[0], -np.inf, lower), np.where(is_open[1], np.inf, upper)


def _region(rng, kind, n):
    """The options, and an L for the norm that they give."""
    if kind == "diagonal":
        diagonal = 10 ** rng.uniform(-2, 2, n) * rng.choice([-1, 1], n)
        return {"scaling": diagonal}, np.diag(diagonal)
    if kind == "plain" or n < 3:
        return {}, np.eye(n)
    if kind in ("differences", "laplacian"):
        L = np.diff(np.eye(n), rng.integers(1, 3), axis=0)
    else:
        L = np.eye(n) + rng.standard_normal((n, n)) / (2 * np.sqrt(n))
    return ({"metric": L.T @ L} if kind in ("metric", "laplacian") else {"scaling": L}), L


def random_case(seed, sizes=None):
    """One in ten is too large for the direct route to be the first."""
    rng = np.random.default_rng([27, seed])
    n = int(rng.integers(*(sizes or ((41, 70) if seed % 10 == 9 else (1, 25)))))
    m = max(int(n * rng.uniform(0.4, 2.5)), 1)
    kinds = [
        rng.choice(["normal", "graded", "low rank", "repeated", "blur", "integer", "columns"]),
        rng.choice(["positive", "unit", "mixed", "shifted"]),
        rng.choice(["plain"] * 4 + ["diagonal", "differences", "square", "metric", "laplacian"]),
        rng.choice(["radius", "noise"]),
    ]
    K, (lower, upper) = _matrix(rng, kinds[0], m, n), _box(rng, kinds[1], n)
    options, L = _region(rng, kinds[2], n)
    x0 = rng.standard_normal(n) * (rng.random() < 0.3)
    # Without errors in b, the truth lies on bounds that do not push: a degenerate solution.
    truth = np.clip(rng.standard_normal(n), lower, upper)
    errors = rng.standard_normal(m) * (norm(K @ truth) or 1) * rng.choice([0, 1e-6, 1e-3, 0.1, 1])
    b = K @ truth + errors / np.sqrt(m)
    if kinds[3] == "radius":
        limit = (norm(L @ (truth - x0)) or 1) * rng.choice([0.01, 0.5, 0.9, 1, 1, 1.5, 100, 1e8])
    else:
        limit = (norm(K @ truth - b) or 1e-4 * norm(b) or 1) * rng.choice([0.3, 1.001, 1.2, 3, 30])
    K_unit, x_unit = 10.0 ** rng.integers(-6, 7, 2) if rng.random() < 0.3 else (1.0, 1.0)
    options[str(kinds[3])] = float(limit * x_unit * (K_unit if kinds[3] == "noise" else 1))
    if x0.any():
        options["x0"] = x0 * x_unit
    precision = np.float32 if rng.random() < 0.1 else np.float64
    arrays = [K * K_unit, b * K_unit * x_unit, lower * x_unit, upper * x_unit]
    options = {k: v.astype(precision) if np.ndim(v) else v for k, v in options.items()}
    form = [np.asarray, scipy.sparse.csr_array, aslinearoperator][rng.integers(3)]
    label = f"{m}×{n} {precision.__name__} {', '.join(kinds)}"
    return Case(*(array.astype(precision) for array in arrays), options, form, label)


class Judge:
    """It works in y = C(x − x0) for a diagonal scaling C, and otherwise in y = x − x0."""

    def __init__(self, case):
        options, n = case.options, case.K.shape[1]
        self.eps = float(np.finfo(case.b.dtype).eps)
        self.rtol = options.get("rtol", 1e-8 if self.eps < 1e-10 else 1e-4)
        self.radius, self.noise = options.get("radius"), options.get("noise")
        scaling = np.asarray(options.get("scaling", np.ones(n)), LONG)
        self.C = scaling if scaling.ndim == 1 and scaling.all() else np.ones(n)
        self.x0, self.case = np.asarray(options.get("x0", np.zeros(n)), LONG), case
        self.K, self.b = case.K / self.C, case.b - case.K.astype(LONG) @ self.x0
        self.has_metric = scaling is not self.C or "metric" in options
        self.L = scaling if scaling.ndim == 2 else np.diag(scaling / self.C)
        self.M = np.asarray(options.get("metric", self.L.T @ self.L), LONG)
        if "metric" in options:
            values, vectors = np.linalg.eigh(self.M.astype(float))
            self.L = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        self.K_norm, self.M_norm = (np.linalg.norm(A.astype(float), 2) for A in (self.K, self.M))
        self.lower, self.upper = np.sort([self.y(case.lower), self.y(case.upper)], axis=0)

    def y(self, x):
        return self.C * (x - self.x0)

    def length(self, y):
        """What rounding goes by: x is stored, not x − x0."""
        return norm(y) + norm(self.C * self.x0)

    def size(self, y):
        """√(yᵀMy), and its rounding."""
        size, spread = float(np.sqrt(max(y @ self.M @ y, 0))), self.length(y) * self.M_norm**0.5
        if "metric" in self.case.options:
            return size, np.sqrt(
                size**2 + 40 * self.eps * spread**2
            ) - size + 20 * self.eps * spread
        return norm(self.L @ y), 20 * self.eps * spread

    def misfit(self, y):
        rounding = 100 * self.eps * (self.K_norm * self.length(y) + norm(self.case.b))
        return norm(self.K @ y - self.b), rounding

    def rival(self, K_weight, L_weight):
        """SciPy's minimiser of the Lagrangian in the box."""
        A = np.vstack([K_weight * self.K, L_weight * self.L]).astype(float)
        b = np.concatenate([K_weight * self.b, np.zeros(len(self.L))]).astype(float)
        lower, upper = self.lower.astype(float), self.upper.astype(float)
        y, movable = np.clip(0.0, lower, upper), lower < upper
        if movable.any() and (rest := b - A @ y).any() and A[:, movable].any():
            A_size, unit = norm(A), norm(rest) / norm(A)
            box = [(side - y)[movable] / unit for side in (lower, upper)]
            with np.errstate(all="ignore"):
                found = lsq_linear(A[:, movable] / A_size, rest / norm(rest), box, "bvls", 1e-14)
            y[movable] += np.nan_to_num(found.x) * unit
        return np.clip(y, self.lower, self.upper)

    def fault(self, result):
        """What is false in the result, or None. An honest failure has no fault."""
        x = np.asarray(result.x).ravel()
        if not ((self.case.lower <= x) & (x <= self.case.upper)).all():
            return "outside the box"
        if result.status is Status.INFEASIBLE:
            rival = self.rival(1, 0) if self.noise else self.rival(0, 1)
            value, rounding = self.misfit(rival) if self.noise else self.size(rival)
            return "feasible" if value + rounding < (self.noise or self.radius) else None
        return self._broken_condition(self.y(x), result.multiplier) if result.success else None

    def _broken_condition(self, y, multiplier):
        eps, rtol, limit = self.eps, self.rtol, self.noise or self.radius
        a, c = (0, 1) if multiplier == np.inf else (1, multiplier)
        r = a * (self.K @ y - self.b) @ self.K + c * self.M @ y
        r[((y <= self.lower) & (r > 0)) | ((y >= self.upper) & (r < 0))] = 0
        allowed = a * (rtol * norm(self.b @ self.K) + 10 * eps * self.K_norm * norm(self.case.b))
        allowed += 1000 * eps * (a * self.K_norm**2 + c * self.M_norm * self.has_metric) * norm(y)
        allowed += 10 * eps * (a * self.K_norm**2 + c * self.M_norm) * norm(self.C * self.x0)
        if not (multiplier >= 0 and norm(r) <= allowed):
            return "residual"
        value, rounding = self.misfit(y) if self.noise else self.size(y)
        if value > limit + rounding:
            return "constraint"
        binds = multiplier < np.inf if self.noise else multiplier > 0
        if binds and value < (1 - rtol) * limit - rounding:
            return "complementarity"
        radius = self.radius or self.size(y)[0]
        if a:
            rival = self.rival(1, np.sqrt(c))
            # The ball is convex, so some of the way to the rival lies in it.
            shares = (y + share * (rival - y) for share in np.geomspace(1, 1e-4, 9))
            inside = next((z for z in shares if self.size(z)[0] <= radius), y)
            least, hidden = self.misfit(inside)
            misfit, rounding = self.misfit(y)
            if misfit > (1 + rtol**0.5) * least + rtol * norm(self.b) + rounding + hidden:
                return "misfit"
        return None


def outcome(case, **more):
    """The status's name if the answer is true, and otherwise what went wrong."""
    result = case.solve(**more)
    if fault := Judge(case).fault(result):
        return f"false: {fault}"
    is_answer = result.success or result.status is Status.INFEASIBLE
    return result.status.value if is_answer else f"failed: {result.status.value}"
