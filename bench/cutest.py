"""``minimize`` beside SciPy's trust-krylov and trust-ncg on CUTEst: bench/run cutest."""

import contextlib
import csv
import functools
import io
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from optiprofiler.problem_libs.s2mpj import s2mpj_tools

import lstrs_gpu

from .common import output, print_table, save

GTOL, MAX_ITERATIONS = 1e-5, 1000
METHODS = {
    "lstrs-gpu": lstrs_gpu.minimize,
    "trust-krylov": "trust-krylov",
    "trust-ncg": "trust-ncg",
}
FIRST_ORDER = {
    "lstrs-gpu, differences": (lstrs_gpu.minimize, None, {}),
    "lstrs-gpu, SR1": (lstrs_gpu.minimize, scipy.optimize.SR1, {}),
    "BFGS": ("BFGS", None, {"norm": 2}),
    "L-BFGS-B": ("L-BFGS-B", None, {"ftol": 0}),
}


def problem_names():
    """A rule fixed before any run: of S2MPJ's unconstrained problems with at most 50 unknowns,
    leaving out the data fits named *LS (slow to evaluate), every second one by name."""
    with Path(s2mpj_tools.__file__).with_name("probinfo_python.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] == "u"]
    names = (row["problem_name"] for row in rows if int(row["dim"]) <= 50)
    return sorted(name for name in names if not name.endswith("LS"))[::2]


def run(name):
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()):
        problem = s2mpj_tools.s2mpj_load(name)
        row = {label: attempt(problem, method) for label, method in METHODS.items()}
        return row, {label: first_order(problem, *way) for label, way in FIRST_ORDER.items()}


def first_order(problem, method, make_hessian, options):
    """With gradients only. L-BFGS-B tests the largest entry, so it gets a tolerance to match."""
    counts = {"values": 0, "gradients": 0}

    def counted(name, function):
        return lambda x: counts.update({name: counts[name] + 1}) or function(x)

    gtol = GTOL / (problem.x0.size**0.5 if method == "L-BFGS-B" else 1)
    x = scipy.optimize.minimize(
        counted("values", problem.fun),
        problem.x0,
        method=method,
        jac=counted("gradients", problem.grad),
        hess=make_hessian and make_hessian(),
        options={"gtol": gtol, "maxiter": MAX_ITERATIONS, **options},
    ).x
    return {**counts, "solved": bool(np.linalg.norm(problem.grad(x)) <= GTOL)}


def attempt(problem, method):
    """Counts are taken here, not from the solver's report."""
    counts = {"values": 0, "products": 0}
    hessian = functools.lru_cache(2)(lambda key: problem.hess(np.frombuffer(key)))

    def fun(x):
        counts["values"] += 1
        return problem.fun(x)

    def hessp(x, p):
        counts["products"] += 1
        if counts["products"] > 10**6:
            raise FloatingPointError("trust-ncg loops for ever on NaN")
        return hessian(x.tobytes()) @ p

    options = {"gtol": GTOL, "maxiter": MAX_ITERATIONS}
    try:
        x = scipy.optimize.minimize(
            fun, problem.x0, method=method, jac=problem.grad, hessp=hessp, options=options
        ).x
    except (ValueError, FloatingPointError):
        if not isinstance(method, str):
            raise
        return {**counts, "solved": False}
    return {**counts, "solved": bool(np.linalg.norm(problem.grad(x)) <= GTOL)}


def plot(results):
    figure = Figure((9, 3.5), layout="constrained")
    titles = {"values": "function evaluations", "products": "Hessian products"}
    for axes, (cost, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        costs = np.array(
            [[max(r[cost], 1) if r["solved"] else np.inf for r in row.values()] for row in results]
        )
        factors, least = np.geomspace(1, 32, 200), np.minimum(costs.min(axis=1), 1e300)
        for label, column in zip(METHODS, costs.T, strict=True):
            axes.semilogx(
                factors, (column <= factors[:, None] * least).mean(axis=1), label=label, base=2
            )
        axes.set(title=title, xlabel="factor above the best solver", ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend()
    figure.savefig(output("profile.png"), dpi=90)


def summary(results, costs):
    common = [row for row in results if all(run["solved"] for run in row.values())]
    rows = [
        {
            "Method": label,
            f"Solved, of {len(results)}": sum(row[label]["solved"] for row in results),
            **{
                cost: float(np.exp(np.mean([np.log(max(row[label][cost], 1)) for row in common])))
                for cost in costs
            },
        }
        for label in results[0]
    ]
    print(f"\nGeometric means over the {len(common)} problems that all of these solve:")
    print_table(rows)
    return rows


def main():
    names = problem_names()
    with ProcessPoolExecutor() as pool:
        second, first = zip(*pool.map(run, names), strict=True)
    rows = summary(second, ("values", "products")) + summary(first, ("values", "gradients"))
    plot(second)
    problems = {name: {**a, **b} for name, a, b in zip(names, second, first, strict=True)}
    save("cutest", summary=rows, problems=problems)


if __name__ == "__main__":
    main()
