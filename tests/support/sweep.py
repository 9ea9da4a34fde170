"""Seeded problems that cross every option, each judged in extended precision.

``trial(seed)`` gives a verdict for each solve: "kept", "limited" (by ``memory`` or
``max_matvecs``), "failed: ...", "false: ..." or "raised: ...".
"""

import warnings
from functools import partial

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator

from lstrs_gpu import Preconditioner, Status, Stencil, Subproblem, least_squares, solve
from tests.support import rounding

WIDE = np.longdouble
#: One size from each tier of the solver, with its share of the trials.
SIZES = {1: 4, 2: 10, 3: 10, 7: 28, 20: 25, 40: 14, 70: 4, 150: 3.5, 600: 1, 5000: 0.5}
MOST_PRODUCTS = 20_000
SPARSE_CLASSES = [
    getattr(scipy.sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
    for kind in ("array", "matrix")
]


def norm(v):
    v = np.asarray(v, WIDE).ravel()
    return np.sqrt(v @ v)


def pick(rng, shares):
    weights = np.array(list(shares.values()), float)
    return list(shares)[rng.choice(len(shares), p=weights / weights.sum())]


def jittered(product, seed=1):
    """Right to rounding but not repeatable to the bit, as sums by atomics are."""
    rng = np.random.default_rng(seed)

    def apply(v):
        w = np.array(product(v))
        some = (rng.random(w.size) < 0.05) & (w != 0)
        w[some] = np.nextafter(w[some], rng.choice([-np.inf, np.inf], some.sum()).astype(w.dtype))
        return w

    return apply


def spectrum(rng, n):
    """Large problems repeat a few values, so that any condition number is cheap to solve."""
    m = n if n <= 150 else int(rng.choice([5, 20, 40]))
    geometric = np.logspace(-rng.uniform(0, 16), 0, m)
    values = [
        rng.uniform(-1, 1, m),
        rng.choice(rng.uniform(-1, 1, 4), m) + 10 ** rng.uniform(-14, -3) * rng.standard_normal(m),
        geometric,
        geometric - 10 ** rng.uniform(-10, 0),
        geometric * rng.choice([-1, 1, 1], m),
        rng.choice(rng.uniform(-1, 1, 5), m),
        rng.uniform(0.01, 1, m) * (rng.random(m) < 0.6),
        np.append(-(10 ** rng.uniform(-10, 1)), rng.uniform(0, 1, m - 1)),
        np.append(rng.uniform(-0.1, 1, m - m // 4), 10 ** rng.uniform(1, 6, m // 4)),
    ][rng.integers(9)]
    values = np.sort(values)
    return np.sort(np.append(values, np.resize(values[rng.integers(2) * (m > 1) :], n - m)))


def rotation(rng, n):
    if rng.random() < 0.25:
        return scipy.sparse.eye_array(n).tocsr()
    if n <= 70:
        return scipy.sparse.csr_array(np.linalg.qr(rng.standard_normal((n, n)))[0])
    angles, order = rng.uniform(0, 7, n // 2), rng.permutation(n)
    blocks = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
    pairs = (blocks.transpose(2, 0, 1), np.arange(n // 2), np.arange(n // 2 + 1))
    return scipy.sparse.bsr_array(pairs, (n, n)).tocsr()[:, order]


def near(rng, threshold, decades):
    """A number at, next to, or far from a threshold."""
    step = rng.choice([-1, 1]) * 10 ** rng.uniform(-16, -1)
    far = 10 ** rng.uniform(-decades, decades)
    return float(threshold * rng.choice([1, 1 + step, 1 + step, 2, 10 ** rng.uniform(-2, 2), far]))


def common_options(rng, n, dtype):
    options = {"seed": int(rng.integers(100))}
    if n > 40 or rng.random() < 0.6:
        options["max_matvecs"] = MOST_PRODUCTS
    if rng.random() < 0.5:
        options["rtol"] = 10 ** rng.uniform(-17 if dtype is np.float64 else -9, -1)
    if rng.random() < 0.15:
        options["memory"] = float(rng.choice([12, 40])) * n * np.dtype(dtype).itemsize
        options["max_matvecs"] = MOST_PRODUCTS
    elif n <= 150 and rng.random() < (0.25 if n <= 40 else 0.1):
        options["eigensolver"] = str(rng.choice(["irlm", "eigsh", "dense"]))
    elif rng.random() < 0.4:
        options["eigensolver"] = "lanczos"
    return options


def add_preconditioner(rng, options, A, explicit):
    """Now and then a built-in one, a good one of the user's, or a harmful one."""
    n = A.shape[0]
    if rng.random() > 0.25 or n > 150 or options.keys() & {"eigensolver", "memory"}:
        return
    values, vectors = np.linalg.eigh(A.toarray().astype(float))
    size = np.abs(values).max() or 1.0
    values = np.where(np.abs(values) < 1e-12 * size, 1e-12, values / size)

    def inverse(weights):
        return (vectors * weights @ vectors.T).__matmul__

    def for_shift(shift):
        return inverse(1 / (np.abs(values + min(max(shift / size, -1e9), 1e9)) + 1e-5))

    kinds = {
        "good": lambda: Preconditioner(for_shift=for_shift, definite=True),
        "poor": lambda: Preconditioner(inverse(10 ** rng.uniform(-4, 0, n)), definite=True),
        "indefinite inverse": lambda: inverse(1 / values),
        "singular": lambda: inverse(1.0 * (np.arange(n) > 0)),
        "noise": lambda: rng.standard_normal((n, n)).__matmul__,
    }
    name = str(rng.choice([*kinds, *["jacobi", "cholesky", "multigrid"] * 2 * explicit]))
    options["preconditioner"] = kinds[name]() if name in kinds else name


def rtol_of(options, dtype):
    return options.get("rtol", 1e-8 if dtype is np.float64 else 1e-4)


def broken_point(product, g, ends, radius, x, mu, eps, rtol, equality=False, g_size=None):
    """The first of points 1 to 3 that x breaks. ``product`` is A x."""
    floor, length = 1000 * eps * max(map(abs, ends)), norm(x)
    reference = norm(g) or abs(mu) * WIDE(radius)
    allowed = rtol * reference + 10 * eps * (g_size or reference) + floor * length
    if not (residual := norm(product + mu * x + g)) <= allowed:
        return f"the residual is {float(residual / allowed):.3g} times what is allowed"
    if not length <= radius * (1 + 20 * WIDE(eps)):
        return "x is outside"
    if (mu > 0 or equality) and not length >= (1 - WIDE(rtol) - 4 * eps) * radius:
        return "x is inside"
    if (mu < 0 and not equality) or ends[0] + mu < -rtol * max(abs(mu), norm(g) / radius) - floor:
        return "the curvature is negative"
    return None


def verdict(result, fault, options):
    if result.success:
        return f"false: {found}" if (found := fault()) else "kept"
    limited = result.status is Status.MAX_MATVECS or "memory" in options
    return "limited" if limited else f"failed: {result.status.value}"


def any_sparse_class(seed, matrix):
    kinds = SPARSE_CLASSES if matrix.shape[0] <= 70 else SPARSE_CLASSES[:8]
    return kinds[seed % len(kinds)](matrix)


def solved(call, *arguments, **options):
    """The result, and whether it came with the warning about rounding."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Rounding", RuntimeWarning)
        result = call(*arguments, **options)
    return result, any(str(warning.message).startswith("Rounding") for warning in caught)


def fault_of(result, warned, A, g, ends, radius, y, options, explicit):
    """The first point of the promise that a success breaks. A is sparse, and y = Cx."""
    single, mu = result.x.dtype == np.float32, result.multiplier
    eps, rtol = float(np.finfo(result.x.dtype).eps), rtol_of(options, result.x.dtype.type)
    product, equality = A.astype(WIDE) @ y, options.get("equality", False)
    # Twenty vectors of float32 are the least in which the solve can go on in float64.
    widens = single and explicit and options.get("memory", np.inf) >= 80 * g.size
    found = broken_point(product, g, ends, radius, y, mu, eps, rtol, equality)
    if explicit:
        found = found or rounding.broken_row(A, g, y, mu, rtol, eps)
    if widens:
        return found or rounding.broken_float32(A, g, radius, y, mu, rtol)
    if result.objective > 0 and not equality:
        return "it is worse than zero"
    return found or rounding.silent_rounding(result, warned, product + mu * y + g, g, y, rtol)


def trust_region_trial(rng, facts):
    n, dtype = pick(rng, SIZES), pick(rng, {np.float64: 7, np.float32: 3})
    values, Q, weights = spectrum(rng, n), rotation(rng, n), rng.standard_normal(n)
    lowest = values <= values[0] + 1e-15
    kind = pick(rng, {"random": 4, "hard": 3, "nearly hard": 3, "zero": 1, "eigenvector": 1})
    weights[lowest] *= {"hard": 0, "nearly hard": 10 ** rng.uniform(-16, -2)}.get(kind, 1)
    weights *= {"zero": 0, "eigenvector": np.arange(n) == rng.integers(n)}.get(kind, 1)
    options = common_options(rng, n, dtype)
    options["equality"] = bool(rng.random() < 0.15)
    pole = values[0] if options["equality"] else min(values[0], 0)
    rest = values > pole + 1e-15
    threshold = float(norm(weights[rest] / (values[rest] - pole))) or 1.0
    decades = 15 if dtype is np.float64 else 5
    size, length = 10 ** (rng.uniform(-decades, decades, 2) * rng.integers(2))
    A = Q @ scipy.sparse.diags_array(values * size) @ Q.T
    A, g = ((A + A.T) / 2).astype(dtype).tocsr(), (Q @ weights * size * length).astype(dtype)
    given, C = A, np.ones(n, dtype)
    if rng.random() < 0.15:
        # Powers of two scale the problem with no rounding, so the promise is judged as it stands.
        C = (2.0 ** rng.integers(-6, 7, n)).astype(dtype)
        given = (scipy.sparse.diags_array(C) @ A @ scipy.sparse.diags_array(C)).tocsr()
        options["scaling"] = C
    form = pick(rng, {"dense": 4 * (n <= 600), "sparse": 4, "function": 2, "jittered": 1})
    operator = {
        "dense": given.toarray,
        "sparse": lambda: any_sparse_class(facts["seed"], given),
        "function": lambda: given.__matmul__,
        "jittered": lambda: jittered(given.__matmul__),
    }[form]()
    add_preconditioner(rng, options, given, form in ("dense", "sparse"))
    facts.update(n=n, dtype=dtype.__name__, g=kind, form=form, options=options)
    ends, explicit = values[[0, -1]] * size, form in ("dense", "sparse")
    radii = [near(rng, threshold * length, decades) for _ in range(pick(rng, {1: 9, 3: 1}))]
    problem = Subproblem(operator, C * g, **options) if len(radii) > 1 else None
    for radius in radii:
        call = problem.solve if problem else partial(solve, operator, C * g, **options)
        facts["result"], warned = solved(call, radius)
        result = facts["result"]
        found = (result, warned, A, g, ends, radius, (C * result.x).astype(WIDE), options, explicit)
        yield verdict(result, partial(fault_of, *found), options)


def uneven_problem(rng, kind):
    """A matrix or a Stencil whose rows differ greatly in size, and a g that goes with it."""
    grid = (
        tuple(rng.integers(2, 9, 2).tolist()) if rng.random() < 0.7 else (int(rng.integers(3, 40)),)
    )
    n, shift = int(np.prod(grid)), float(rng.choice([0, 0, 0.1, -0.05, -1.0]))
    g = [rng.standard_normal(n), np.ones(n), np.zeros(n)][pick(rng, {0: 6, 1: 3, 2: 1})]
    boundary = str(rng.choice(["dirichlet", "neumann", "periodic"]))
    if kind == "contrast":
        exponents = rng.random(grid) if rng.random() < 0.5 else rng.random(grid) < 0.4
        k = 10 ** (rng.uniform(1, 6) * exponents)
        return Stencil.diffusion(grid, k, diagonal=shift, boundary=boundary), g
    if kind == "penalty":
        held = 10 ** rng.uniform(4, 10) * (rng.random(n) < 0.3)
        g = np.where(held > 0, held * rng.standard_normal(n) * rng.integers(2), g)
        return Stencil.laplacian(grid, diagonal=shift + held, boundary=boundary), g
    scales = 10 ** (rng.uniform(1, 5) * rng.uniform(-1, 0, n))
    D = scipy.sparse.diags_array(scales)
    A = D @ Stencil.laplacian(grid, diagonal=shift, boundary=boundary).tocsr() @ D
    return ((A + A.T) / 2).tocsr(), g * scales ** rng.integers(3)


def uneven_trial(rng, facts):
    kind = pick(rng, {"contrast": 1, "penalty": 1, "graded": 1})
    dtype = pick(rng, {np.float64: 3 if kind == "contrast" else 7, np.float32: 5})
    (given, g), options = uneven_problem(rng, kind), {"seed": int(rng.integers(100))}
    A, g = scipy.sparse.csr_array(given.tocsr()), g.astype(dtype)
    form = pick(rng, {"as made": 2, "sparse": 2, "dense": 1})
    if form != "as made":
        A = A.astype(dtype) if rng.random() < 0.5 else A
        given = A.toarray() if form == "dense" else any_sparse_class(facts["seed"], A)
    if rng.random() < 0.3:
        options["rtol"] = 10 ** rng.uniform(-12 if dtype is np.float64 else -6, -2)
    options["equality"] = bool(rng.random() < 0.1)
    options["preconditioner"] = pick(
        rng, {"auto": 5, None: 2, "jacobi": 1, "cholesky": 1, "multigrid": 1}
    )
    values, vectors = np.linalg.eigh(A.toarray().astype(float))
    weights, pole = g @ vectors, min(values[0], 0)
    if pole < 0 and rng.random() < 0.3:
        g = (g - weights[0] * vectors[:, 0]).astype(dtype)
    rest = values > pole + 1e-14 * values[-1]
    radius = float(norm(weights[rest] / (values[rest] - pole)) or 1.0) * 10 ** rng.uniform(-2, 1)
    facts.update(n=g.size, dtype=dtype.__name__, kind=kind, form=form, options=options)
    facts["result"], warned = solved(solve, given, g, radius, **options)
    result = facts["result"]
    found = (result, warned, A, g, values[[0, -1]], radius, result.x.astype(WIDE), options, True)
    yield verdict(result, partial(fault_of, *found), options)


def best_fit(K, b, radius, eps):
    """A feasible x that fits about as well as any, ignoring singular values that may be zero."""
    U, values, Vt = np.linalg.svd(K.astype(float), full_matrices=False)
    seen = values > 12 * eps * values[0]
    values, weights, Vt = values[seen], (b.astype(float) @ U)[seen], Vt[seen]

    def solution(log_multiplier):
        return values * weights / (values**2 + np.exp(log_multiplier) * values[0] ** 2)

    if not values.size:
        return np.zeros(K.shape[1], WIDE)
    shift = -200.0
    if norm(solution(shift)) > radius:
        shift = brentq(lambda t: float(norm(solution(t)) - radius), shift, 200.0, xtol=1e-13)
    x = (solution(shift) @ Vt).astype(WIDE)
    return x * min(radius / (norm(x) or 1), 1)


def fitting_trial(rng, facts):
    m, n = (pick(rng, {1: 1, 2: 2, 6: 6, 20: 6, 50: 2}) for _ in "mn")
    dtype, rank = pick(rng, {np.float64: 7, np.float32: 3}), min(m, n)
    values = np.logspace(0, -rng.uniform(0, 16), rank)
    values[rng.integers(1, rank + 1) if rng.random() < 0.3 else rank :] = 0
    U, V = (np.linalg.qr(rng.standard_normal((k, k)))[0] for k in (m, n))
    decades = 15 if dtype is np.float64 else 4
    size, length = 10 ** (rng.uniform(-decades, decades, 2) * rng.integers(2))
    K = (U[:, :rank] * values @ V[:, :rank].T * size).astype(dtype)
    weights = rng.standard_normal(m)
    kind = pick(rng, {"random": 2, "smooth": 2, "nearly orthogonal": 1})
    if kind == "smooth":
        weights = (
            np.pad(values, (0, m - rank)) * weights + 10 ** rng.uniform(-16, -1) * weights[::-1]
        )
    elif kind == "nearly orthogonal":
        weights[: np.count_nonzero(values)] *= 10 ** rng.uniform(-18, -4)
    b, eps = (U @ weights * size * length).astype(dtype), float(np.finfo(dtype).eps)
    options, wide = common_options(rng, max(m, n), dtype), K.astype(WIDE)
    free = best_fit(K, b, np.inf, eps)
    least, K_norm = norm(wide @ free - b), np.linalg.norm(K.astype(float), 2)
    if rng.random() < 0.4:
        options.pop("eigensolver", None)
        levels = [near(rng, least, 1), float(norm(b)) * 10 ** rng.uniform(-5, 0.1)]
        options["noise"] = float(rng.choice(levels)) or 1.0
    else:
        options["radius"] = near(rng, norm(free) or 1.0, decades)
    form = pick(rng, {"dense": 3, "sparse": 2, "operator": 1, "jittered": 1})
    products = K.__matmul__, K.T.__matmul__
    operator = {
        "dense": lambda: K,
        "sparse": lambda: scipy.sparse.csr_array(K),
        "operator": lambda: LinearOperator(K.shape, *products, dtype=dtype),
        "jittered": lambda: LinearOperator(K.shape, *map(jittered, products), dtype=dtype),
    }[form]()
    if K.any():
        normal = scipy.sparse.csr_array(K.T.astype(float) @ K)
        add_preconditioner(rng, options, normal, form in ("dense", "sparse"))
    facts.update(shape=(m, n), dtype=dtype.__name__, b=kind, form=form, options=options)
    facts["result"] = result = solved(least_squares, operator, b, **options)[0]
    x, rtol, noise = result.x.astype(WIDE), rtol_of(options, dtype), options.get("noise")
    misfit, radius = norm(wide @ x - b), options.get("radius") or norm(x)
    rounding = 100 * eps * (K_norm * norm(x) + norm(b))

    def fault():
        if noise is not None and not radius:
            return None if misfit <= noise + rounding else "x = 0 does not fit"
        if noise is not None and not noise * (1 - rtol) - rounding <= misfit <= noise + rounding:
            return "the misfit is not the noise"
        best = norm(wide @ best_fit(K, b, radius, eps) - b)
        if misfit > (1 + rtol**0.5) * best + rtol * norm(b) + rounding:
            return f"the misfit is {float(misfit / best):.6g} times the least"
        product, g, ends = wide.T @ (wide @ x), -(wide.T @ b), (0, K_norm**2)
        limits = (eps, rtol, False, K_norm * norm(b))
        return broken_point(product, g, ends, radius, x, result.multiplier, *limits)

    if result.status is Status.INFEASIBLE:
        fits = least + 100 * eps * (K_norm * norm(free) + norm(b)) < noise
        yield "false: a fit exists" if fits else "kept"
    else:
        yield verdict(result, fault, options)


def kind_of_trial(rng):
    share = rng.random()
    return fitting_trial if share < 0.3 else trust_region_trial if share < 0.85 else uneven_trial


def trial(seed):
    """The verdicts, and what was tried."""
    rng, facts, verdicts = np.random.default_rng(seed), {"seed": seed}, []
    make = kind_of_trial(rng)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="lstrs_gpu")
        warnings.filterwarnings("ignore", category=scipy.sparse.SparseEfficiencyWarning)
        try:
            verdicts.extend(make(rng, facts))
        except Exception as error:
            verdicts.append(f"raised: {type(error).__name__}: {error}")
    return verdicts, facts
