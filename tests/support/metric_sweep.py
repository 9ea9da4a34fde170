"""Seeded problems with a metric or a general scaling, each judged in extended precision.

``trial(seed)`` gives the verdicts that ``sweep.trial`` gives.
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from lstrs_gpu import Preconditioner, Status, Subproblem, least_squares, solve

from .sweep import MOST_PRODUCTS, jittered, near, pick, rtol_of, spectrum, verdict

WIDE = np.clongdouble
#: A basis is whole up to about 100 unknowns, and restarted beyond.
SIZES = {1: 3, 2: 12, 3: 15, 5: 30, 9: 25, 16: 12, 30: 2.2, 140: 0.8}
TYPES = {np.float64: 60, np.float32: 25, np.complex128: 10, np.complex64: 5}


def norm(v):
    return np.sqrt((np.abs(np.asarray(v, WIDE)) ** 2).sum())


def adjoint(matrix):
    return matrix.conj().T


def real_type(dtype):
    return np.finfo(dtype).dtype.type


def gaussian(rng, dtype, *shape):
    parts = rng.standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]


def unitary(rng, dtype, n):
    return np.linalg.qr(gaussian(rng, dtype, n, n))[0]


def hermitian(matrix, dtype):
    return ((matrix + adjoint(matrix)) / 2).astype(dtype)


def factor(rng, dtype, n, singular):
    """An L that is not square or else has a null space, so that only its products serve."""
    decades = rng.uniform(0, (4 if real_type(dtype) is np.float64 else 1.5) if n < 100 else 1)
    eye, kind = np.eye(n), rng.integers(4)
    if singular and n > 2 and kind == 0:
        return np.diff(eye, rng.integers(1, 3), axis=0)
    if singular and n > 1 and kind == 1:
        return np.diag(np.append(np.logspace(0, -decades, n - 1) * (rng.random(n - 1) < 0.8), 0))
    if not singular and kind == 0:
        return np.vstack([np.diff(eye, axis=0), 10**-decades * eye, 0 * eye[:1]])
    rank = int(rng.integers(1, n)) if singular and n > 1 else n
    rows = int(rng.choice([rank, n, 2 * n]) if rank < n else n + rng.integers(1, n + 1))
    left = unitary(rng, dtype, rows)[:, :rank] * np.logspace(0, -decades, rank)
    return left @ unitary(rng, dtype, n)[:rank]


def in_some_form(rng, matrix, forms=("dense", "sparse", "operator")):
    """The form's name, and the matrix in it."""
    form, products = str(rng.choice(forms)), (matrix.__matmul__, adjoint(matrix).__matmul__)
    if form == "jittered" and matrix.dtype.kind == "f":
        products = map(jittered, products)
    if form in ("dense", "sparse"):
        return form, matrix if form == "dense" else scipy.sparse.csr_array(matrix)
    return form, LinearOperator(matrix.shape, *products, dtype=matrix.dtype)


def add_region(rng, options, facts, L, dtype):
    """Pass L or LᴴL. Gives M exactly as it was passed, and L if that was."""
    name = facts["region"] = pick(rng, {"metric": 1, "scaling": 1})
    given = L.astype(dtype) if name == "scaling" else hermitian(adjoint(L) @ L, dtype)
    # A square matrix that rounding has made invertible would be a change of variables.
    exact = given.shape[0] != given.shape[1] or name == "metric" or not given[-1].any()
    forms = ("dense", "sparse", "operator") if exact else ("operator",)
    facts["region form"], options[name] = in_some_form(rng, given, forms)
    wide = given.astype(WIDE)
    return (adjoint(wide) @ wide, wide) if name == "scaling" else (wide, None)


def some_options(rng, n, dtype):
    options = {"seed": int(rng.integers(100)), "max_matvecs": MOST_PRODUCTS}
    if rng.random() < 0.5:
        options["rtol"] = 10 ** rng.uniform(-14 if real_type(dtype) is np.float64 else -7, -1)
    if rng.random() < 0.04 and n < 10:
        words = float(rng.choice([40, 60]))
        options.update(memory=words * 2 * n * np.dtype(dtype).itemsize, max_matvecs=600)
    return options


def add_preconditioner(rng, options, A, M, explicit):
    """Now and then a built-in one, a good one of the user's, or a harmful one."""
    if rng.random() > 0.25 or "memory" in options:
        return
    A, M, n = A.astype(complex), M.astype(complex), len(A)
    A, M = (A, M) if A.imag.any() or M.imag.any() else (A.real, M.real)

    def for_shift(shift):
        values, vectors = np.linalg.eigh(A + shift * M)
        values = np.abs(values) / (np.abs(values).max() or 1.0)
        return (vectors / (values + 1e-5) @ adjoint(vectors)).__matmul__

    kinds = {
        "good": lambda: Preconditioner(for_shift=for_shift, definite=True),
        "poor": lambda: Preconditioner((10 ** rng.uniform(-2, 0, n)).__mul__, definite=True),
        "singular": lambda: (1.0 * (np.arange(n) > 0)).__mul__,
        "noise": lambda: rng.standard_normal((n, n)).__matmul__,
    }
    name = str(rng.choice([*kinds, *["jacobi", "cholesky", "multigrid"] * explicit]))
    options["preconditioner"] = kinds[name]() if name in kinds else name


def region_norm(M, L, x, eps):
    """The least and the most that √(xᴴMx) may be taken for, given the rounding of x or of M."""
    size = np.linalg.norm(M.astype(complex), 2)
    if L is not None:
        blur = 100 * eps * np.sqrt(size) * norm(x)
        return norm(L @ x) - blur, norm(L @ x) + blur
    square, blur = np.vdot(x, M @ x).real, 100 * eps * size * norm(x) ** 2
    return np.sqrt(max(square - blur, 0)), np.sqrt(max(square + blur, 0))


def broken_point(A, g, M, norms, radius, x, mu, eps, rtol, equality, g_size=None):
    """The first of points 1 to 3 that x breaks. ``norms`` are from ``region_norm``."""
    sizes = [np.linalg.norm(B.astype(complex), 2) for B in (A, M)]
    floor, radius = 1000 * eps * (sizes[0] + abs(mu) * sizes[1]), np.longdouble(radius)
    reference = norm(g) or abs(mu) * norm(M @ x)
    allowed = rtol * reference + 10 * eps * (g_size or reference) + floor * norm(x)
    if not (residual := norm(A @ x + mu * (M @ x) + g)) <= allowed:
        return f"the residual is {float(residual / allowed):.3g} times what is allowed"
    if not norms[0] <= radius:
        return "x is outside"
    if (mu > 0 or equality) and not norms[1] >= (1 - rtol) * radius:
        return "x is inside"
    if g_size and mu >= 0:
        return None  # A fit is convex.
    shift = mu + rtol * max(abs(mu), abs(np.vdot(g, x).real) / radius**2)
    lowest = np.linalg.eigvalsh((A + shift * M).astype(complex))[0]
    return "the curvature is negative" if lowest < -floor or (mu < 0 and not equality) else None


def units(rng, dtype, count):
    decades = 12 if real_type(dtype) is np.float64 else 3
    return 10 ** (rng.uniform(-decades, decades, count) * rng.integers(2))


def trust_region_trial(rng, facts):
    """A = BᴴΛB and M = BᴴB, so that Λ holds the generalised eigenvalues."""
    n, dtype = pick(rng, SIZES), pick(rng, TYPES)
    size, length, scale = units(rng, dtype, 3)
    L, values = factor(rng, dtype, n, False) * scale, spectrum(rng, n)
    if n > 100:
        values = np.sort(rng.choice(rng.uniform(-1, 1, 8), n))
    B, weights = unitary(rng, dtype, n) @ np.linalg.qr(L, "r"), gaussian(rng, dtype, n)
    kind = pick(rng, {"random": 4, "hard": 3, "nearly hard": 3, "zero": 1, "eigenvector": 1})
    lowest = values <= values[0] + 1e-15
    weights[lowest] *= {"hard": 0, "nearly hard": 10 ** rng.uniform(-16, -2)}.get(kind, 1)
    weights *= {"zero": 0, "eigenvector": np.arange(n) == rng.integers(n)}.get(kind, 1)
    options = some_options(rng, n, dtype)
    equality = options["equality"] = bool(rng.random() < 0.15)
    A = hermitian(adjoint(B) * (values * size) @ B, dtype)
    g = (adjoint(B) @ weights * size * length).astype(dtype)
    M, L = add_region(rng, options, facts, L, dtype)
    form, operator = in_some_form(rng, A, ("dense", "sparse", "operator", "jittered"))
    add_preconditioner(rng, options, A, M, form in ("dense", "sparse"))
    facts.update(n=n, dtype=dtype.__name__, g=kind, form=form, options=options)
    pole = values[0] if equality else min(values[0], 0)
    rest, eps = values > pole + 1e-15, float(np.finfo(dtype).eps)
    threshold = float(norm(weights[rest] / (values[rest] - pole))) or 1.0
    radii = [near(rng, threshold * length, 4) for _ in range(pick(rng, {1: 8, 3: 2}))]
    problem = Subproblem(operator, g, **options) if len(radii) > 1 else None
    for radius in radii:
        result = problem.solve(radius) if problem else solve(operator, g, radius, **options)
        x, limits = result.x.astype(WIDE), (eps, rtol_of(options, real_type(dtype)), equality)
        norms = region_norm(M, None, x, eps)
        found = (A.astype(WIDE), g, M, norms, radius, x, result.multiplier, *limits)
        facts["result"] = result
        yield verdict(result, lambda found=found: broken_point(*found), options)


def unbounded_trial(rng, facts):
    """Along a null vector of the metric, A curves down, or is flat while g is not."""
    n, dtype = max(pick(rng, SIZES), 2), pick(rng, TYPES)
    # Rounding to float32 would make a rotated null space definite enough for float64.
    is_rotated = rng.random() < 0.7 and real_type(dtype) is np.float64
    Q = unitary(rng, dtype, n) if is_rotated else np.eye(n)
    L = rng.uniform(0.3, 1, (n - 1, 1)) * adjoint(Q[:, 1:])
    kind, weights = pick(rng, {"curved": 2, "hidden": 2, "flat": 1}), gaussian(rng, dtype, n)
    values = np.append(-(10 ** rng.uniform(-1, 1)) * (kind != "flat"), rng.uniform(-1, 1, n - 1))
    weights[0] = 0.0 if kind == "hidden" else 1.0
    A, options = hermitian(Q * values @ adjoint(Q), dtype), {"max_matvecs": 1000}
    M, _ = add_region(rng, options, facts, L, dtype)
    form, operator = in_some_form(rng, A)
    add_preconditioner(rng, options, A, M, form != "operator")
    facts.update(n=n, dtype=dtype.__name__, unbounded=kind, form=form, options=options)
    try:
        result = solve(operator, (Q @ weights).astype(dtype), 10 ** rng.uniform(-1, 2), **options)
    except ValueError as error:
        yield "kept" if "metric" in str(error) else f"raised: {error}"
    else:
        facts["result"] = result
        yield "false: the problem is unbounded" if result.success else "kept"


def tikhonov_path(K, b, L):
    """x for each log μ, from the generalised SVD, by way of the stacked matrix's own SVD."""
    K, b, L = (np.asarray(B, complex) for B in (K, b, L))
    sizes = np.linalg.norm(K, 2) or 1.0, np.linalg.norm(L, 2) or 1.0
    U, values, Vt = scipy.linalg.svd(np.vstack([K / sizes[0], L / sizes[1]]), full_matrices=False)
    seen = values > 1e-14
    upper, lower = U[: len(K), seen], U[len(K) :, seen]
    W = adjoint(np.linalg.svd(upper)[2])
    cosines, sines = (np.linalg.norm(part @ W, axis=0) for part in (upper, lower))
    slopes, back = adjoint(upper @ W) @ b / sizes[0], adjoint(Vt[seen]) / values[seen] @ W
    weights = 10.0 ** np.arange(-30, 30, 0.125)
    return back @ (slopes[:, None] / (cosines[:, None] ** 2 + sines[:, None] ** 2 * weights))


def fitting_trial(rng, facts):
    n, dtype = pick(rng, SIZES), pick(rng, TYPES)
    m, eps = max(int(n * rng.choice([0.4, 1, 1, 2])), 1), float(np.finfo(dtype).eps)
    size, length, scale = units(rng, dtype, 3)
    rank = min(m, n)
    values = np.logspace(0, -rng.uniform(0, 16 if n < 100 else 2), rank)
    values[rng.integers(1, rank + 1) if rng.random() < 0.3 else rank :] *= rng.choice([0, 1e-9])
    U, V = unitary(rng, dtype, m), unitary(rng, dtype, n)
    K, L = U[:, :rank] * values @ V[:rank], factor(rng, dtype, n, rng.random() < 0.75)
    L, null = L if L.any() else np.eye(n)[:1], scipy.linalg.null_space(L, 1e-10)
    if null.size and rng.random() < 0.15:
        K = K - K @ null[:, :1] @ adjoint(null[:, :1]) * rng.choice([1, 1 - 1e-9])
    kind, b = pick(rng, {"random": 2, "smooth": 2, "null": 1}), gaussian(rng, dtype, m)
    if kind != "random":
        span = null if kind == "null" and null.size else np.eye(n)
        b = K @ span @ gaussian(rng, dtype, span.shape[1]) + 10 ** rng.uniform(-12, -1) * b
    K, b = (K * size).astype(dtype), (b * size * length).astype(dtype)
    options, wide, L = some_options(rng, max(m, n), dtype), K.astype(WIDE), L * scale
    M, given = add_region(rng, options, facts, L, dtype)
    centre = np.zeros(n, dtype)
    if rng.random() < 0.1 and kind == "random":
        centre = options["x0"] = (gaussian(rng, dtype, n) * length / 1e3).astype(dtype)
    data, K_norm = b - wide @ centre, np.linalg.norm(K.astype(complex), 2)

    # Each column is an x to compare with. Singular values below 10ε‖K‖ give it no advantage.
    rivals = tikhonov_path(K, data, L if given is None else given).astype(
        WIDE if n < 20 else complex
    )
    lengths = np.linalg.norm(rivals, axis=0)
    misfits = np.linalg.norm(K @ rivals - data[:, None], axis=0) + 12 * eps * K_norm * lengths
    sizes = np.linalg.norm(L @ rivals, axis=0)
    sizes += np.linalg.norm(L, 2) * lengths * (20 * eps if given is not None else (20 * eps) ** 0.5)
    if (mode := pick(rng, {"noise": 4, "radius": 5, "sphere": 0.7})) == "noise":
        levels = [near(rng, misfits.min(), 1), float(norm(data)) * 10 ** rng.uniform(-5, 0.1)]
        options["noise"] = float(rng.choice([*levels, rng.choice(misfits[160:320])])) or 1.0
    else:
        options["radius"] = near(rng, sizes[misfits.argmin()] or 1.0, 10 if eps < 1e-10 else 3)
        options["equality"] = mode == "sphere" and not null.size
    form, operator = in_some_form(rng, K, ("dense", "sparse", "operator", "jittered"))
    add_preconditioner(rng, options, adjoint(wide) @ wide, M, form in ("dense", "sparse"))
    facts.update(shape=(m, n), dtype=dtype.__name__, b=kind, form=form, options=options)
    facts["result"] = result = least_squares(operator, b, **options)
    x, rtol = result.x.astype(WIDE) - centre, rtol_of(options, real_type(dtype))
    misfit, noise, mu = norm(wide @ x - data), options.get("noise"), result.multiplier
    rounding = 100 * eps * (K_norm * (norm(x) + norm(centre)) + norm(b))
    norms, equality = region_norm(M, given, x, eps), options.get("equality")
    if centre.any():
        blur = eps * np.linalg.norm(L, 2) * norm(centre)
        norms = norms[0] - blur, norms[1] + blur

    def fault():
        if noise is not None and mu == np.inf:
            return None if misfit <= noise + rounding and norms[0] <= 0 else "no null vector fits"
        if noise is not None and not noise * (1 - rtol) - rounding <= misfit <= noise + rounding:
            return "the misfit is not the noise"
        radius = options.get("radius") or (norms[0] + norms[1]) / 2
        best = misfits[sizes <= options.get("radius", norms[0])].min(initial=norm(data))
        allowed = (1 + rtol**0.5) * best + rtol * norm(data) + rounding
        if (mu > 0 or not equality) and misfit > allowed:
            return f"the misfit is {float(misfit / best):.6g} times the least"
        A, g, limits = adjoint(wide) @ wide, -(adjoint(wide) @ data), (eps, rtol, equality)
        g_size = K_norm * (norm(b) + (K_norm + abs(mu) * norm(M) / K_norm) * norm(centre))
        return broken_point(A, g, M, norms, radius, x, mu, *limits, g_size)

    if result.status is Status.INFEASIBLE:
        fits = (misfits + 100 * eps * (K_norm * lengths + norm(b))).min() < noise
        yield "false: a fit exists" if fits else "kept"
    else:
        yield verdict(result, fault, options)


def trial(seed):
    """The verdicts, and what was tried."""
    rng, facts, verdicts = np.random.default_rng(seed), {}, []
    make = pick(rng, {trust_region_trial: 50, fitting_trial: 47, unbounded_trial: 3})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="lstrs_gpu")
        # A success that rounding has limited is announced, and is judged here like any other.
        warnings.filterwarnings("ignore", ".*[Rr]ounding", RuntimeWarning)
        try:
            verdicts.extend(make(rng, facts))
        except Exception as error:
            verdicts.append(f"raised: {type(error).__name__}: {error}")
    return verdicts, facts
