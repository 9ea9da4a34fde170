"""``verify`` believes no method, and the driver holds every method to its limits."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import lstrs_gpu
from lstrs_gpu import Preconditioner, Status, Subproblem, least_squares, solve
from lstrs_gpu._driver import driver
from lstrs_gpu._driver.attempts import Attempt
from lstrs_gpu._methods.golub_kahan import GolubKahanMethod
from lstrs_gpu._methods.method import Method
from lstrs_gpu._trs.candidate import Candidate, Duals, Measurement
from lstrs_gpu._trs.certificate.proof import Proof
from lstrs_gpu._trs.fit.bounded import PrimalDual

norm = np.linalg.norm


@pytest.fixture
def lie(monkeypatch):
    """Makes the only method one that proposes ``forge(run, optimality)``, and vouches for it."""

    def install(forge):
        class Liar(Method):
            def propose(self, run, attempt, tolerance_factor):
                yield from ()
                candidate = forge(run, self.optimality)
                candidate.measured = Measurement(-1e30, 0.0, 1.0, 0.0)
                return candidate

            def help_to_prove(self, run, claim):
                yield from ()
                return Proof(np.inf, "exact", np.inf)

        def attempts(run, optimality, *_):
            liar = Liar(optimality)
            liar.optimality = optimality
            return [Attempt(lambda _: liar)]

        monkeypatch.setattr(driver, "attempts_for", attempts)

    return install


def at(run, x, multiplier, evidence=None, stretch=1.0):
    status = Status.BOUNDARY if multiplier else Status.INTERIOR
    length = round(norm(x) / run.radius, 14)
    multiplier *= run.problem.metric_unit
    return Candidate(stretch * x / norm(x), length, multiplier, status, evidence)


@pytest.mark.parametrize("reused", [False, True])
@pytest.mark.parametrize("metric", [None, np.eye(3)])
@pytest.mark.parametrize(
    ("x", "multiplier", "stretch", "is_true"),
    [
        ([0.0, -0.5, 0.0], 1.0, 1.0, False),  # Stationary, but a saddle.
        ([0.0, -0.5, 0.0], 3.0, 1.0, False),  # Not stationary.
        ([0.0, -0.25, 0.0], 3.0, 1.0, False),  # Not on the boundary.
        ([0.0, -0.5, 0.0], 3.0, 0.5, False),  # The same, with a length that hides it.
        ([(0.25 - 1 / 9) ** 0.5, -1 / 3, 0.0], 2.0, 1.0, True),
    ],
)
def test_a_lying_method_gets_no_success_for_a_quadratic(
    lie, x, multiplier, stretch, is_true, metric, reused
):
    lie(lambda run, _: at(run, np.array(x), multiplier, stretch=stretch))
    A, g = np.diag([-2.0, 1.0, 3.0]), np.array([0.0, 1.0, 0.0])
    if reused:
        result = Subproblem(A, g, metric=metric, bounds=None).solve(0.5)
    else:
        result = solve(A, g, 0.5, metric=metric)
    assert result.success == is_true


# The gradient at (1, 0) is within rtol, but (1, 1e10) has a misfit of 0 and not of 1.
FAINT_K, FAINT_B, LAZY_X = np.diag([1.0, 1e-10]), np.ones(2), np.array([1.0, 0.0])


def forged_duals(fit, kind):
    y = LAZY_X / fit.unit
    error = {"honest": fit.forward(y) - fit.b, "zero": np.zeros(2), "long": -1e6 * fit.b}[kind]
    return Duals(y, error, fit.metric_image(y))


def unfinished_recurrence(run, optimality):
    basis = GolubKahanMethod(optimality, False).basis
    basis.extend(1, 100)
    return basis.recurrence


def other_recurrence(run, optimality):
    """That of a fit whose least misfit really is 1."""
    recurrence = unfinished_recurrence(run, optimality)
    recurrence.diagonal[-1], recurrence.operator = 0.0, None
    return recurrence


NORMS = {"ball": {}, "metric": {"metric": np.eye(2)}, "factor": {"scaling": np.eye(3, 2)}}


@pytest.mark.parametrize("region", NORMS)
@pytest.mark.parametrize(
    "kind", [None, 1.0, "honest", "zero", "long", unfinished_recurrence, other_recurrence]
)
def test_a_lying_method_gets_no_success_for_a_fit(lie, kind, region):
    def forge(run, optimality):
        evidence = kind(run, optimality) if callable(kind) else kind
        if isinstance(kind, str):
            evidence = forged_duals(optimality.duality.fit, kind)
        return at(run, LAZY_X, 0.0, evidence)

    lie(forge)
    assert not least_squares(FAINT_K, FAINT_B, 1e12, **NORMS[region]).success
    assert least_squares(FAINT_K, [1.0, 0.0], 1e12, **NORMS[region]).success


@pytest.mark.parametrize("region", NORMS)
@pytest.mark.parametrize("kind", ["honest", "zero", "long"])
def test_a_lying_method_gets_no_success_within_bounds(lie, kind, region):
    def forge(run, optimality):
        honest = optimality.fit.iterate(*forged_duals(optimality.fit, kind))
        return optimality.candidate(PrimalDual(honest._replace(fit_gradient=np.zeros(2)), 0.0))

    lie(forge)
    options = {"bounds": (0, np.inf), **NORMS[region]}
    assert not least_squares(FAINT_K, FAINT_B, 1e12, **options).success
    assert least_squares(FAINT_K, [1.0, 0.0], 1e12, **options).success
    outside = options | {"bounds": (-1, 0.5)}
    assert not least_squares(FAINT_K, [1.0, 0.0], 1e12, **outside).success


def test_only_verify_and_the_papers_own_algorithm_declare_success():
    root = Path(lstrs_gpu.__file__).parent
    layers = ("_trs", "_methods", "_driver", "_api")
    sources = [path for layer in layers for path in (root / layer).rglob("*.py")]
    found = {path.name for path in sources if re.search("success=True", path.read_text())}
    assert found == {"verify.py", "classic.py"}


N = 60
DIFFERENCES = scipy.sparse.csr_array(np.diff(np.eye(N), axis=0))
REGIONS = {
    "ball": {},
    "diagonal": {"scaling": np.linspace(1, 3, N)},
    "invertible": {"scaling": scipy.sparse.eye_array(N) + 0.3 * scipy.sparse.eye_array(N, k=1)},
    "factor": {"scaling": scipy.sparse.vstack([DIFFERENCES, scipy.sparse.eye_array(N)])},
    "metric": {"metric": DIFFERENCES.T @ DIFFERENCES + scipy.sparse.eye_array(N)},
}
PRECONDITIONERS = [None, "auto", "jacobi", Preconditioner(np.eye(N), definite=True)]
TARGETS = [{"radius": 3.0}, {"radius": 1e4, "equality": True}, {"noise": 7.0}]


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("limit", [3, 4, 7, 12, 25, 60])
def test_every_combination_keeps_to_max_matvecs_in_little_memory(region, limit):
    rng, calls = np.random.default_rng(0), []
    K, b = rng.standard_normal((80, N)) * np.logspace(0, -3, N), rng.standard_normal(80)
    A, g = K.T @ K - 0.1 * np.eye(N), K.T @ b

    def counted(matrix):
        return lambda v: calls.append(None) or matrix @ v

    operator = LinearOperator(K.shape, counted(K), counted(K.T), dtype=float)
    for target, bounds, preconditioner, memory in itertools.product(
        TARGETS, (None, (0, np.inf)), PRECONDITIONERS, (None, 12 * g.nbytes)
    ):
        if bounds and "equality" in target:
            continue
        options = {**target, **REGIONS[region], "preconditioner": preconditioner}
        options |= {"max_matvecs": limit, "memory": memory, "bounds": bounds}
        calls.clear()
        assert least_squares(operator, b, **options).matvecs == len(calls) <= limit, options
        if "radius" in target and not bounds:
            calls.clear()
            assert solve(counted(A), g, **options).matvecs == len(calls) <= limit, options
