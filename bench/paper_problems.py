"""The problems of the paper's §6, with the settings and the figures that it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from lstrs_gpu import IRLM, Stencil


class Instance(NamedTuple):
    multiply: Callable
    g: np.ndarray
    radius: float
    #: The two ends of A's spectrum.
    extremes: tuple


def _noise(rng, n, size):
    vector = rng.standard_normal(n)
    return size * vector / np.linalg.norm(vector)


def laplacian(seed, side=32, low=0.0, radius=100.0, hard=False, noise=0.0):
    rng = np.random.default_rng(seed)
    g = rng.uniform(low, low + 1, side * side)
    if hard:
        wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
        q = np.kron(wave, wave) / (wave @ wave)
        g -= q * (q @ g)
    A, spread = (
        Stencil.laplacian((side, side), diagonal=-5.0).tocsr(),
        4 * np.cos(np.pi / (side + 1)),
    )
    return Instance(A.__matmul__, g + _noise(rng, g.size, noise), radius, (-1 - spread, spread - 1))


def _reflected(rng, values):
    u = rng.uniform(-0.5, 0.5, values.size)
    u /= np.linalg.norm(u)

    def reflect(v):
        return v - 2 * (u @ v) * u

    return reflect, lambda v: reflect(values * reflect(v))


def uniform(seed, radius, n=1000):
    """§6.2."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(-5, 5, n)
    multiply = _reflected(rng, values)[1]
    return Instance(multiply, rng.uniform(-0.5, 0.5, n), radius, (values.min(), values.max()))


def hard(seed, multiplicity=1, noise=1e-8, n=1000, factor=2.0):
    """§6.4."""
    rng = np.random.default_rng(seed)
    values = np.sort(rng.uniform(-5, 5, n))
    values[:multiplicity] = -5
    reflect, multiply = _reflected(rng, values)
    weights = reflect(rng.uniform(-0.5, 0.5, n)) if multiplicity == 1 else np.ones(n)
    weights[:multiplicity] = 0
    g = reflect(weights) + _noise(rng, n, noise)
    g /= np.linalg.norm(g)
    least = np.linalg.norm(reflect(g)[multiplicity:] / (values[multiplicity:] + 5))
    return Instance(multiply, g, factor * least, (-5.0, values[-1]))


@dataclass(frozen=True)
class Row:
    table: str
    label: str
    make: Callable
    #: For solve_classic.
    options: dict = field(repr=False)
    #: The paper's mean products, or its mean eigensolves where the eigensolver is dense.
    cost: float
    iterations: float
    residual: float | None = None
    #: The paper's mean eigensolves for the semidefinite-programming method.
    sdp: float | None = None
    problems: int = 10

    @property
    def name(self):
        return f"{self.table}: {self.label}"


def _laplacian_rows():
    start = {"delta_upper": -1.0, "alpha0": -1.0}
    figures = {
        ("1", 1e-16): [(1e-4, 64.0, 6.0), (1e-6, 83.0, 7.5), (1e-8, 183.4, 6.55)],
        ("2", 1e-6): [(1e-4, 54.0, 5.0), (1e-6, 62.0, 5.4), (1e-8, 64.75, 5.4)],
    }
    for (table, eps_hard), rows in figures.items():
        for eps, products, iterations in rows:
            wide = table == "1" and eps == 1e-8
            solver = IRLM(20, 100, shifts=14) if wide else IRLM(9, 45, shifts=6)
            options = {**start, "eps_radius": eps, "eps_hard": eps_hard, "eigensolver": solver}
            yield Row(
                table, f"ε_Δ = {eps:g}", laplacian, options, products, iterations, problems=20
            )


def _radius_rows():
    for radius, products, iterations, residual in [
        (100, 1032.4, 9.9, 1e-3),
        (10, 354, 7.7, 1e-3),
        (1, 46.9, 4.6, 1e-2),
        (0.1, 38.8, 4, 1e-11),
        (0.01, 37.2, 3.8, 1e-2),
        (0.001, 29.4, 3, 1e-2),
        (0.0001, 29.4, 3, 1e-13),
    ]:
        solver = IRLM(30, 150, shifts=20) if radius > 1 else IRLM(9, 45, shifts=6)
        options = {"eps_radius": 1e-6, "eps_hard": 1e-6, "delta_upper": -4.5, "eigensolver": solver}
        make = partial(uniform, radius=radius)
        yield Row("3", f"Δ = {radius:g}", make, options, products, iterations, residual)


def _hard_rows():
    figures = {
        ("5a", 1e-8, 1e-2, IRLM(9, 45, shifts=6)): [(683.9, 9.6), (790.4, 12.1), (1301.9, 22.6)],
        ("5b", 1e-2, 1e-3, IRLM(18, 90, shifts=12)): [(1153.5, 10), (1039.9, 9.7), (1063.5, 9.7)],
    }
    for (table, noise, residual, solver), rows in figures.items():
        options = {"eps_hard": 1e-6, "delta_upper": -4.5, "eigensolver": solver}
        for multiplicity, (products, iterations) in zip((1, 5, 10), rows, strict=True):
            make = partial(hard, multiplicity=multiplicity, noise=noise)
            yield Row(table, f"ℓ = {multiplicity}", make, options, products, iterations, residual)


def _dense_rows():
    easy, tough = (partial(laplacian, side=16, hard=h, noise=1e-8) for h in (False, True))
    for table, label, make, eps_hard, *figures in [
        ("6", "easy", easy, 1e-8, 5.0, 5.0, 1e-13, 5.8),
        ("6", "hard", tough, 1e-8, 9.7, 8.0, 1e-9, 10.1),
        ("7", "easy", easy, 1e-6, 4.5, 4.5, 1e-2, 5.8),
        ("7", "hard", tough, 1e-6, 8.7, 7.0, 1e-7, 10.1),
        ("8", "easy", partial(hard, n=256, factor=0.1), 1e-6, 8.7, 7.8, 1e-3, 5.4),
        ("8", "hard", partial(hard, n=256, factor=5.0), 1e-6, 12.5, 6.4, 1e-3, 14.8),
    ]:
        options = {"eps_radius": 1e-6, "eps_hard": eps_hard, "eigensolver": "dense"}
        options["delta_upper"] = -4.5 if table == "8" else -1.0
        yield Row(table, label, make, options, *figures)


RESTARTED_ROWS = [*_laplacian_rows(), *_radius_rows(), *_hard_rows()]
DENSE_ROWS = list(_dense_rows())
#: Table 1's last row, and all of Tables 3 and 5.
PRODUCT_ROWS = [RESTARTED_ROWS[2], *RESTARTED_ROWS[6:]]
#: Table 4: the problem and the options of its two columns.
CONVERGENCE = {
    "easy": (
        partial(laplacian, side=16, low=-0.5, radius=10.0),
        {"eps_radius": 1e-11, "eps_hard": 1e-30},
    ),
    "hard": (
        partial(laplacian, side=16, low=-0.5, hard=True),
        {"eps_radius": 1e-11, "eps_hard": 1e-11, "eps_alpha": 1e-14},
    ),
}
