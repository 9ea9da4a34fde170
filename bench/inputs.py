"""Every kind of input, and the fixed costs: bench/run inputs."""

import argparse
import re
from functools import partial

import numpy as np
import scipy.optimize
from scipy.optimize._trustregion_exact import IterativeSubproblem

import lstrs_gpu
from lstrs_gpu import solve

from . import cases, peers
from .common import peak_memory, print_table, race, save


def ratio(name, ours, other, rounds):
    ours(), other()
    times = race({"ours": ours, "other": other}, rounds)
    assert times["ours"][1].success
    return {
        "Input": name,
        "ms": 1e3 * times["ours"][0],
        "Speed": times["other"][0] / times["ours"][0],
    }


def large():
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    A, g, radius, _ = case = cases.reference((1024, 1024))
    matrix, plain = case.matrix, partial(solve, A, g, radius)
    from_csr = partial(solve, matrix, g, radius)
    for name, given in (("PyTorch", torch.from_numpy(g)), ("JAX", jax.numpy.asarray(g))):
        yield ratio(f"{name} g / NumPy's", partial(solve, A, given, radius), plain, 7)
    parts = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    tensor = torch.sparse_csr_tensor(*parts, matrix.shape)
    yield ratio(
        "PyTorch CSR / SciPy's", partial(solve, tensor, torch.from_numpy(g), radius), from_csr, 7
    )
    scaling = np.random.default_rng(1).uniform(0.999, 1.001, g.size)
    yield ratio("Diagonal scaling / none", partial(from_csr, scaling=scaling), from_csr, 7)
    function = partial(solve, matrix.__matmul__, g, radius, lower_bound=-5.0)
    yield ratio("A function / CG told μ", function, peers.cg_told(matrix, g, plain().multiplier), 3)
    hard = cases.hard(256)
    peak = peak_memory(partial(solve, *hard[:3]))[0]
    seconds = race({"hard": partial(solve, *hard[:3])}, 5)["hard"][0]
    yield {"Input": "Hard case, 256²", "ms": 1e3 * seconds, "Peak MB": peak / 1e6}


def trust_exact(A, g, radius):
    """At about our accuracy: its two tolerances bound the errors in the norm and the objective."""
    functions = (lambda x: 0.0, lambda x: g, lambda x: A)
    return IterativeSubproblem(0 * g, *functions, k_easy=1e-8, k_hard=1e-8).solve(radius)


def dense():
    for n in (2, 5, 20, 50, 100, 200):
        rng = np.random.default_rng(n)
        half, g = rng.standard_normal((n, n)), rng.standard_normal(n)
        for kind, A in (
            ("indefinite", half + half.T),
            ("definite", half @ half.T / n + 0.01 * np.eye(n)),
        ):
            solvers = partial(solve, A, g, 1.0), partial(trust_exact, A, g, 1.0)
            yield ratio(f"Dense, {kind}, n = {n} / trust-exact", *solvers, 101)


def rosenbrock():
    so = scipy.optimize
    for n in (20, 200):
        for second in ({"hess": so.rosen_hess}, {"hessp": so.rosen_hess_prod}):
            run = partial(
                so.minimize, so.rosen, np.resize([-1.2, 1.0], n), jac=so.rosen_der, **second
            )
            solvers = (
                partial(run, method=m, tol=1e-5) for m in (lstrs_gpu.minimize, "trust-krylov")
            )
            yield ratio(f"Rosenbrock, n = {n}, {next(iter(second))} / trust-krylov", *solvers, 5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="large, dense or rosenbrock")
    only = parser.parse_args().only
    rows = [row for t in (large, dense, rosenbrock) if re.search(only, t.__name__) for row in t()]
    print_table(rows)
    save("inputs", rows=rows)


if __name__ == "__main__":
    main()
