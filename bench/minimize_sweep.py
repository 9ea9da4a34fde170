"""Judges each success of ``minimize`` by the true derivatives: bench/run minimize_sweep."""

import argparse
import collections
import contextlib
import re
import warnings

import numpy as np
import scipy.optimize
import scipy.sparse

from lstrs_gpu import minimize

from .common import print_table, save

#: Each source of derivatives, with its share of the runs and its largest n.
SOURCES = {
    "hess": (3, 300),
    "hessp": (4, 2000),
    "sparse": (3, 2000),
    "convex hess": (2, 2000),
    "2-point": (4, 2000),
    "3-point": (2, 2000),
    "cs": (1, 2000),
    "SR1": (1, 10),
    "BFGS": (1, 10),
    "values": (2, 5),
    "values, 2-point": (1, 5),
    "torch": (3, 2000),
    "torch, opaque": (1, 2000),
    "jax": (0.5, 2000),
}
SIZES = (1, 2, 3, 5, 10, 30, 100, 300, 2000)


class Landscape:
    """f = constant + Σ φᵢ(yᵢ), where y is a reflection of x − centre.

    So the φᵢ″ are the Hessian's eigenvalues. φ is dy²/2 + wy⁴/4, or d(1 − cos ky)/k².
    """

    def __init__(self, rng, n, dtype, reflected):
        unit = 10 ** rng.uniform(-3, 3)
        d = unit * 10 ** rng.uniform(0, rng.choice([0.5, 2, 5 if n <= 30 else 2]), n)
        self.kind = rng.choice(["saddle", "maximum", "minimum"], p=[0.6, 0.15, 0.25])
        self.falling = np.zeros(n, bool)
        if self.kind == "saddle":
            self.falling[rng.choice(n, min(n, rng.integers(1, 4)), replace=False)] = True
            d[self.falling] = unit * 10 ** rng.uniform(-4, 0.5)
        self.falling |= self.kind == "maximum"
        d[self.falling] *= -1
        # The distance from the centre to a well.
        self.width = 10 ** rng.uniform(-3 if self.kind == "saddle" else -1, 0.5)
        k = np.where(self.falling, 1 / self.width, 1.0)
        mirror = rng.standard_normal(n) * reflected
        centre = rng.choice([0.0, 0.0, 1.0, 10.0]) * rng.standard_normal(n)
        data = (d, np.abs(d) * k * k, k, mirror / (np.linalg.norm(mirror) or 1), centre)
        self.data = tuple(part.astype(dtype) for part in data)
        self.constant = float(rng.choice([0.0, 0.0, 1.0, 100 * unit]))
        self.is_periodic, self.unit = rng.random() < 0.3, unit

    def reflect(self, v, mirror):
        return v - 2 * mirror * (mirror * v).sum()

    def value(self, x, xp=np, data=None):
        d, w, k, mirror, centre = data or self.data
        y = self.reflect(x - centre, mirror)
        if self.is_periodic:
            return self.constant + (2 * d * (xp.sin(k * y / 2) / k) ** 2).sum()
        return self.constant + (d * y * y / 2 + w * (y * y) ** 2 / 4).sum()

    def gradient(self, x):
        d, w, k, mirror, centre = self.data
        y = self.reflect(x - centre, mirror)
        slopes = d * np.sin(k * y) / k if self.is_periodic else d * y + w * y * y * y
        return self.reflect(slopes, mirror)

    def eigenvalues(self, x):
        d, w, k, mirror, centre = self.data
        y = self.reflect(x - centre, mirror)
        return d * np.cos(k * y) if self.is_periodic else d + 3 * w * y * y

    def product(self, x, v):
        mirror = self.data[3]
        return self.reflect(self.eigenvalues(x) * self.reflect(v, mirror), mirror)

    def start(self, rng):
        """The stationary point, a point whose descent leads to it, or any point."""
        *_, mirror, centre = self.data
        offset = 0.5 * rng.standard_normal(centre.size) * rng.choice([0, 1], p=[0.6, 0.4])
        offset[self.falling] *= rng.choice([0, self.width], p=[0.7, 0.3])
        return (centre + self.reflect(offset, mirror)).astype(centre.dtype)


def opaque_value(landscape):
    """A PyTorch function with no second derivative that autograd can see."""
    import torch

    class Opaque(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.x = x.detach().numpy().copy()
            return torch.tensor(landscape.value(context.x))

        @staticmethod
        def backward(context, weight):
            return weight * torch.from_numpy(landscape.gradient(context.x))

    return Opaque.apply


def arguments(source, landscape, start):
    """Those of ``minimize``, and a context to call it in."""
    given = {"fun": landscape.value, "x0": start, "jac": landscape.gradient}
    diagonal, context = scipy.sparse.diags_array, contextlib.nullcontext()
    if source.startswith("torch"):
        import torch

        data = tuple(map(torch.from_numpy, landscape.data))
        given = {"fun": lambda x: landscape.value(x, torch, data), "x0": torch.from_numpy(start)}
        if source == "torch, opaque":
            given["fun"] = opaque_value(landscape)
    elif source == "jax":
        import jax

        context = jax.enable_x64(start.dtype == np.float64)
        with jax.enable_x64(start.dtype == np.float64):
            given = {"fun": lambda x: landscape.value(x, jax.numpy), "x0": jax.numpy.asarray(start)}
    elif source.startswith("values"):
        given["jac"] = "2-point" if source.endswith("point") else None
    elif source == "hessp":
        given["hessp"] = landscape.product
    else:
        identity = np.eye(start.size, dtype=start.dtype) if source == "hess" else None
        given["hess"] = {
            "hess": lambda x: np.array([landscape.product(x, v) for v in identity]),
            "sparse": lambda x: diagonal(landscape.eigenvalues(x)),
            # Like a Gauss-Newton matrix, it shows no negative curvature.
            "convex hess": lambda x: diagonal(np.abs(landscape.eigenvalues(x))),
            "SR1": scipy.optimize.SR1(),
            "BFGS": scipy.optimize.BFGS(),
        }.get(source, source)
    return given, context


def run(seed, sources=tuple(SOURCES)):
    """The source, the result, and what is false in its claim."""
    rng = np.random.default_rng(seed)
    shares = np.array([SOURCES[name][0] for name in sources])
    source = str(rng.choice(sources, p=shares / shares.sum()))
    n = int(rng.choice([size for size in SIZES if size <= SOURCES[source][1]]))
    dtype = (np.float32, np.float64)[rng.integers(2)]
    reflected = source not in ("sparse", "convex hess") and rng.random() < 0.5
    landscape = Landscape(rng, n, dtype, reflected)
    given, context = arguments(source, landscape, landscape.start(rng))
    if rng.random() < 0.4:
        spread = rng.choice([0.5, 3 if n <= 10 else 1])
        given["scaling"] = (10 ** rng.uniform(-spread / 2, spread, n)).astype(dtype)
    if rng.random() < 0.4:
        given["gtol"] = landscape.unit * (1e-2 if dtype is np.float32 else 1e-6)
    with context, np.errstate(all="ignore"):
        result = minimize(**given, seed=seed, maxiter=500)
    return source, result, false_claim(landscape, result, given.get("gtol"), dtype)


def false_claim(landscape, result, gtol, dtype):
    if not result.success:
        return None
    x = np.asarray(result.x, np.float64)
    eigenvalues, slope = landscape.eigenvalues(x), np.linalg.norm(landscape.gradient(x))
    if not eigenvalues.min() >= -result.curvature_tol:
        return f"eigenvalue {eigenvalues.min():.3g}, curvature_tol {result.curvature_tol:.3g}"
    # What the function's own arithmetic puts into its gradient.
    rounding = np.finfo(dtype).eps * np.abs(eigenvalues).max() * np.linalg.norm(1 + np.abs(x))
    stated = re.search(r"rounding of float32: its norm is about (\S+) at most", result.message)
    if stated and gtol is None and dtype is np.float32:
        gtol = 1.05 * float(stated[1])
    if not slope <= (gtol or 1e-5) + rounding:
        return f"gradient {slope:.3g}, gtol {gtol or 1e-5:.3g}"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    counts = collections.defaultdict(collections.Counter)
    for seed in range(options.first, options.first + options.runs):
        source, result, fault = run(seed)
        counts[source].update({"Runs": 1, "Successes": result.success, "False": bool(fault)})
        if fault or not result.success:
            precision = str(result.x.dtype)[-7:]
            ending = f"FALSE: {fault}" if fault else f"status {result.status}"
            print(f"seed {seed}, {source}, {precision}: {ending}", flush=True)
    counts["all"] = sum(counts.values(), collections.Counter())
    columns = ("Runs", "Successes", "False")
    rows = [{"Source": name, **{c: int(row[c]) for c in columns}} for name, row in counts.items()]
    print_table(rows)
    save("minimize_sweep", rows=rows)
    raise SystemExit(bool(counts["all"]["False"]))


if __name__ == "__main__":
    main()
