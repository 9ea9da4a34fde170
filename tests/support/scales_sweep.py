"""Seeded problems whose rows, columns and unknowns span many decades, in every kind of norm.

Each is judged in extended precision, by rows or by columns, so that no large entry excuses an
error in a small one. ``trial(seed)`` gives the verdicts that ``sweep.trial`` gives. A wrong answer
that warns is "limited" where K is only code or the type is float64, and otherwise "failed".
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

from lstrs_gpu import Status, least_squares, solve

from .sweep import pick

LONG = np.longdouble
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}


def norm(v):
    return float(np.sqrt((np.asarray(v, LONG) ** 2).sum()))


def units(rng, n, decades):
    """Powers of two, which leave a metric exact: even, random, graded, or small for a few."""
    spread = rng.uniform(0, decades) * np.log2(10)
    shares = {
        "even": np.zeros(n),
        "random": rng.random(n),
        "graded": np.linspace(0, 1, n),
        "few": np.arange(n) >= n - rng.integers(1, 3),
    }[pick(rng, {"even": 1, "random": 2, "graded": 2, "few": 2})]
    return 2.0 ** np.round(spread * (rng.random() - shares))


def region(rng, kind, n, own_units, dtype):
    """The option, and an L for the norm that it gives."""
    eye, chain = np.eye(n), np.diff(np.eye(n), axis=0)
    L = {
        "euclidean": lambda: eye,
        "vector": lambda: eye * 2.0 ** rng.integers(-2, 3, n),
        "square": lambda: eye + np.eye(n, k=1) / 2,
        "definite": lambda: np.vstack([eye, chain]),
        "smooth": lambda: np.diff(eye, min(rng.integers(1, 3), n - 1), axis=0),
        "free": lambda: np.diff(eye[: max(n - rng.integers(1, 3), 2)], axis=0),
        "blocks": lambda: np.delete(chain, n // 2 - 1, axis=0),
    }[kind]()
    if kind == "euclidean":
        return {}, L
    L = L * own_units
    if kind == "vector":
        return {"scaling": np.diag(L).astype(dtype)}, L
    name, form = pick(rng, {"metric": 1, "scaling": 1}), FORMS[pick(rng, {"dense": 1, "sparse": 1})]
    return {name: form((L.T @ L if name == "metric" else L).astype(dtype))}, L


def watched(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "x is very sensitive to noise")
        result = call(*arguments, **options)
    if stray := [w for w in caught if "lstrs_gpu" in w.filename]:
        raise stray[0].message
    return result, bool(caught)


def verdict(result, warned, fault, may_warn):
    if not result.success:
        return f"failed: {result.status.value}"
    if warned:
        return "limited" if may_warn else "failed: a warning"
    return f"false: {found}" if (found := fault()) else "kept"


# Quadratics


def quadratic_trial(rng, facts):
    n, dtype = int(rng.integers(3, 15)), pick(rng, {np.float64: 3, np.float32: 2})
    eps, rtol = float(np.finfo(dtype).eps), 1e-8 if dtype is np.float64 else 1e-4
    B = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    if rng.random() < 0.5:
        B = (B := rng.standard_normal((n, n)) / np.sqrt(n)) @ B.T + 0.1 * np.eye(n)
    B, g = B - rng.choice([0, 0, 0.9]) * np.eye(n), rng.standard_normal(n)
    kind, d = pick(rng, {"penalty": 1, "rows": 1, "unknowns": 1}), np.ones(n)
    if kind == "penalty":
        penalty = 10 ** rng.uniform(2, 12) * (np.arange(n) % (n - 1) == 0)
        B, g = B + np.diag(penalty), g - penalty * rng.uniform(1, 2, n) * rng.integers(2)
    else:
        d = units(rng, n, 10 if dtype is np.float64 else 6)
    shape = pick(rng, {"euclidean": 1, "vector": 1, "square": 2, "definite": 3})
    own = d if kind == "unknowns" and shape != "euclidean" else np.ones(n)
    options, L = region(rng, shape, n, own, dtype)
    A, g = ((B + B.T) / 2 * np.outer(d, d)).astype(dtype), (g * d).astype(dtype)
    radius = norm(L @ (np.linalg.solve(B, g / d) / d)) * 10 ** rng.uniform(-2, 1)
    options["equality"] = equality = bool(rng.random() < 0.1)
    form = pick(rng, {"dense": 1, "sparse": 1})
    result, warned = watched(solve, FORMS[form](A), g, radius, **options)
    facts.update(n=n, dtype=dtype.__name__, kind=kind, norm=shape, form=form, result=result)
    facts["options"] = options

    def fault():
        # A vector as scaling is a change of variables, in which the guarantee holds.
        unit = np.diag(L) if shape == "vector" else own
        x, mu, C = result.x.astype(LONG) * unit, result.multiplier, L / unit
        H, M = A.astype(LONG) / np.outer(unit, unit), C.T @ C
        sizes, t = abs(H).sum(1) + abs(mu) * abs(M).sum(1), max(rtol**0.5, 1000 * eps)
        # The guarantee is in x as given, where uneven units weaken it by their spread.
        t *= 32 if np.ptp(own) and shape != "vector" else 1
        if not np.all(abs((H + mu * M) @ x + g / unit) <= t * sizes * abs(x).max()):
            return "a row"
        scaled = (H + mu * M) / np.sqrt(np.outer(sizes, sizes))
        if np.linalg.eigvalsh(scaled.astype(float))[0] < -t or (mu < 0 and not equality):
            return "the curvature"
        size, blur = norm(C @ x) / radius, max(rtol, 1000 * eps)
        return "the norm" * (size > 1 + blur or ((mu > 0 or equality) and size < 1 - rtol - blur))

    yield verdict(result, warned, fault, dtype is np.float64)


# Fits


class Fit:
    """The minimisers of misfit² + μ·norm² in the box, found with columns of one size."""

    def __init__(self, K, b, L, lower, upper):
        self.eps = float(np.finfo(K.dtype).eps)
        self.K, self.b, self.L = K.astype(float), b.astype(float), L
        self.lower, self.upper = lower.astype(float), upper.astype(float)
        self.k, self.m = (np.linalg.norm(A, axis=0) for A in (self.K, L))

    def at(self, mu):
        S, data = np.vstack([np.sqrt(mu) * self.L, self.K]), np.r_[np.zeros(len(self.L)), self.b]
        d, unit = np.linalg.norm(S, axis=0), norm(data)
        z = scipy.linalg.lstsq(S / d, data, lapack_driver="gelsy")[0] / d
        if np.any(z < self.lower) or np.any(z > self.upper):
            box = self.lower * d / unit, self.upper * d / unit
            z = lsq_linear(S / d, data / unit, box, "bvls", 1e-15).x * unit / d
        return np.clip(z, self.lower, self.upper)

    def misfit(self, x):
        return norm(self.K @ x.astype(LONG) - self.b)

    def size(self, x):
        return norm(self.L @ x.astype(LONG))

    def rounding(self, x):
        return 100 * self.eps * (norm(self.k * x) + norm(self.b))

    def best_within(self, radius):
        """The least misfit that bisection on μ finds in the ball, with its own rounding added."""
        ratios, best = np.log(self.k[self.m > 0] / self.m[self.m > 0]), np.inf
        low, high = 2 * ratios.min() - 50, 2 * ratios.max() + 30
        for _ in range(22):
            z = self.at(np.exp(middle := (low + high) / 2))
            if self.size(z) <= radius:
                high, best = middle, min(best, self.misfit(z) + self.rounding(z))
            else:
                low = middle
        return best


def _fit_data(rng, n, dtype):
    """K in even units, a smooth x with an offset, and errors in b."""
    m, t = int(n * rng.uniform(1.5, 3)), np.linspace(0, 1, n)
    K = {
        "normal": lambda: rng.standard_normal((m, n)),
        "positive": lambda: 1 + 0.3 * rng.standard_normal((m, n)),
        "blur": lambda: np.exp(-(((np.linspace(0, 1, m)[:, None] - t) * n / 1.2) ** 2)),
        "identity": lambda: np.vstack([np.eye(n)] * 2),
    }[pick(rng, {"normal": 2, "positive": 2, "blur": 2, "identity": 1})]()
    K = K * np.geomspace(1, 10 ** rng.uniform(0, 2 * rng.integers(2)), len(K))[:, None]
    offset = 10 ** rng.uniform(0, 3 if dtype is np.float32 else 5) * (rng.random() < 0.4)
    wave = np.sin(rng.uniform(2, 8) * t + rng.random())
    errors = rng.standard_normal(len(K)) * norm(K @ wave) / np.sqrt(len(K))
    return K, offset + wave, errors * 10 ** rng.uniform(-2.5, -0.5)


def fitting_trial(rng, facts):
    n, dtype = int(rng.integers(3, 13)), pick(rng, {np.float64: 1, np.float32: 1})
    (K, truth, errors), d = (
        _fit_data(rng, n, dtype),
        units(rng, n, 18 if dtype is np.float64 else 8),
    )
    shape = pick(
        rng,
        {
            "euclidean": 3,
            "vector": 1,
            "square": 1,
            "definite": 1,
            "smooth": 3,
            "free": 3,
            "blocks": 1,
        },
    )
    # Differences make sense only between unknowns in one unit. Any other norm may ignore the units.
    is_aware = shape in ("smooth", "free") or rng.random() < 0.6
    if shape == "blocks":
        # Each half has a free offset, and the second half's columns are small.
        d, is_aware = np.where(np.arange(n) < n // 2, 1.0, (d.min() / d.max()) ** 0.7), False
    options, L = region(rng, shape, n, d if is_aware else 1.0, dtype)
    K, b, truth = (K * d).astype(dtype), (K @ truth + errors).astype(dtype), truth / d
    lower, upper = np.full(n, -np.inf, dtype), np.full(n, np.inf, dtype)
    if rng.random() < 0.35:
        lower = np.zeros(n, dtype)
        if rng.random() < 0.5:
            upper = np.where(rng.random(n) < 0.3, abs(truth) * 0.999 + 0.1 / d, np.inf).astype(
                dtype
            )
        options["bounds"] = lower, upper
    fit, target = Fit(K, b, L, lower, upper), pick(rng, {"radius": 5, "noise": 4, "multiplier": 1})
    if target == "radius":
        share = rng.choice([0.1, 0.5, 0.9, 1.1, 1e3, np.inf])
        options["radius"] = (fit.size(truth) or 1.0) * share
    elif target == "noise":
        options["noise"] = fit.misfit(fit.at(0.0)) * rng.choice([0.7, 1.1, 1.5, 3, 10])
    else:
        options["multiplier"] = 10 ** rng.uniform(-3, 3) * (norm(errors) / fit.size(truth)) ** 2
    form = pick(rng, {"dense": 2, "sparse": 2, "operator": 1})
    result, warned = watched(least_squares, FORMS[form](K), b, **options)
    facts.update(n=n, dtype=dtype.__name__, norm=shape, form=form, options=options, result=result)
    facts["decades"] = round(float(np.log10(d.max() / d.min())), 1)
    if result.status is Status.INFEASIBLE:
        best = fit.at(0.0)
        fits = fit.misfit(best) + fit.rounding(best) < options.get("noise", 0)
        yield "false: a fit exists" if fits or target != "noise" else "kept"
    else:
        may_warn = dtype is np.float64 or form == "operator"
        yield verdict(result, warned, lambda: _fault_of_fit(fit, options, result), may_warn)


def _fault_of_fit(fit, options, result):
    x, mu, rtol = result.x, result.multiplier, 1e-8 if fit.eps < 1e-10 else 1e-4
    misfit, size, rounding = fit.misfit(x), fit.size(x), fit.rounding(x)
    if np.any(x < fit.lower) or np.any(x > fit.upper):
        return "outside the box"
    # x is stored to ε in each entry. A metric M shows only half of those digits.
    blur = 100 * fit.eps * norm(fit.m * x)
    if "metric" in options and not result.promoted:
        blur += min(np.sqrt(size**2 + blur * norm(fit.m * x)) - size, rtol**0.5 * size)
    radius, noise = options.get("radius", size - blur), options.get("noise", np.inf)
    if size > radius + 2 * blur or misfit > noise + rounding:
        return "the constraint"
    K_norm, L_norm = np.linalg.norm(fit.K, 2), np.linalg.norm(fit.L, 2)
    by_norms = 100 * fit.eps * (K_norm * norm(x) + norm(fit.b))
    if (
        noise < np.inf
        and mu < np.inf
        and misfit < noise * (1 - rtol) - min(by_norms, 32 * rounding)
    ):
        return "the misfit is not the noise"
    # A scaling may be a change of variables, and the residual is then measured after it.
    if mu < np.inf and not ("scaling" in options and len(fit.L) == len(x)):
        r = (fit.K @ x.astype(LONG) - fit.b) @ fit.K + mu * (fit.L @ x.astype(LONG)) @ fit.L
        r[((x <= fit.lower) & (r > 0)) | ((x >= fit.upper) & (r < 0))] = 0
        of_metric = 1000 * fit.eps * mu * L_norm**2 * norm(x)
        if norm(r) > rtol * norm(fit.b @ fit.K) + 10 * K_norm * by_norms + of_metric:
            return "the residual"
    # By duality, no x in a ball of radius Δ has a squared misfit below this less μΔ².
    z = fit.at(mu) if mu < np.inf else x
    dual = fit.misfit(z) ** 2 + mu * fit.size(z) ** 2 if mu < np.inf else -np.inf
    if noise < np.inf and (smaller := size / 1.1 - blur) > 0:
        is_clear = mu < np.inf and dual - mu * smaller**2 >= (misfit - rounding) ** 2
        if not is_clear and fit.best_within(smaller) < misfit - rounding:
            return "a far smaller x fits as well"
    needed = (misfit - rtol * norm(fit.b) - rounding) / (1 + rtol**0.5)
    if mu == np.inf or needed <= 0 or radius <= 0 or dual - (mu and mu * radius**2) >= needed**2:
        return None
    least = fit.best_within(radius)
    return f"the misfit is {misfit / least:.4g} times the least" if least < needed else None


def trial(seed):
    """The verdicts, and what was tried."""
    rng, facts, verdicts = np.random.default_rng([32, seed]), {}, []
    try:
        verdicts.extend(pick(rng, {quadratic_trial: 1, fitting_trial: 2})(rng, facts))
    except Exception as error:
        verdicts.append(f"raised: {type(error).__name__}: {error}")
    return verdicts, facts
