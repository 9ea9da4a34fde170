"""NIST's 27 nonlinear regressions, each from both of its starts: bench/run nist [FOLDER].

The folder holds the .dat files of https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize

from lstrs_gpu import minimize, nonlinear_least_squares

from .common import print_table, save

FOLDER = Path(__file__).parents[2] / "shared" / "data" / "nist"
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
_NAMES = {name: getattr(np, name) for name in ("arctan", "cos", "exp", "log", "pi", "sin")}


class Regression(NamedTuple):
    residual: Callable
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def jacobian(self, b):
        """By complex steps, which are exact."""
        return np.stack([self.residual(b + 1e-50j * e).imag for e in np.eye(b.size)], axis=1) * 1e50


def load(name, folder=FOLDER):
    """Each file states its model as a formula, which becomes Python with few changes."""
    text = (folder / f"{name}.dat").read_text()
    left, right = re.search(r"^ +(y|log\[y\]) *=(.*?)\+ *e *$", text, re.M | re.S).groups()
    formula = " ".join(f"{right} - {left}".split()).translate(str.maketrans("[]", "()"))
    if not set(re.findall(r"(?<![\w.])[A-Za-z_]\w*", re.sub(r"\b[bxy]\d*\b", "", formula))) <= {
        *_NAMES
    }:
        raise ValueError(f"{name}'s model is not a plain formula: {formula}")
    code = compile(re.sub(r"\bb(\d)", lambda m: f"b[{int(m[1]) - 1}]", formula), name, "eval")
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ *=(.*)$", text, re.M)], float)
    header, *rows = text[text.rindex("Data:") + 5 :].splitlines()
    columns = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))

    def residual(b):
        with np.errstate(all="ignore"):
            return eval(code, {"__builtins__": {}}, {**_NAMES, **columns, "b": b})

    return Regression(residual, table[:, :2].T, table[:, 2], table[:, 3])


def digits(found, certified):
    """Those of the worst parameter."""
    return float(-np.log10(np.abs(found / certified - 1).max() + 1e-11))


def by_minimize(residual, start, jacobian):
    return minimize(
        lambda b: residual(b) @ residual(b) / 2,
        start,
        jac=lambda b: jacobian(b).T @ residual(b),
        hess=lambda b: jacobian(b).T @ jacobian(b),
    )


def main(folder=FOLDER):
    warnings.simplefilter("ignore")
    problems = [load(path.stem, Path(folder)) for path in sorted(Path(folder).glob("*.dat"))]
    runs, rows = [(problem, start) for problem in problems for start in problem.starts], []
    for label, method, options in (
        ("nonlinear_least_squares, 1e-15", nonlinear_least_squares, TIGHT),
        ("SciPy's trf, 1e-15", scipy.optimize.least_squares, TIGHT),
        ("minimize, defaults", by_minimize, {}),
    ):
        began = time.process_time()
        results = [method(p.residual, start, p.jacobian, **options) for p, start in runs]
        seconds, pairs = time.process_time() - began, list(zip(runs, results, strict=True))
        right = np.array([digits(result.x, p.certified) for (p, _), result in pairs])
        deviations = [
            digits(np.sqrt(np.diag(result.covariance())), p.deviations) >= 4
            for (p, _), result in pairs
            if hasattr(result, "covariance")
        ]
        rows.append(
            {
                "Method": label,
                f"6 digits, of {len(runs)}": int(np.sum(right >= 6)),
                "Successes under 2 digits": int(np.sum((right < 2) & [r.success for r in results])),
                "Deviations to 4 digits": sum(deviations) if deviations else "",
                "Evaluations": sum(result.nfev for result in results),
                "Seconds": seconds,
            }
        )
    print_table(rows)
    save("nist", rows=rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
