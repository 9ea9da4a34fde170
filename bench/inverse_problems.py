"""Inverse problems: classic first-kind integral equations by the midpoint rule, and imaging."""

import numpy as np
import scipy.sparse


def _midpoints(low, high, n):
    step = (high - low) / n
    return low + step * (np.arange(n) + 0.5), step


def phillips(n):
    def bump(t):
        return (1 + np.cos(np.pi * t / 3)) * (np.abs(t) < 3)

    t, step = _midpoints(-6, 6, n)
    return step * bump(t[:, None] - t), bump(t)


def shaw(n):
    t, step = _midpoints(-np.pi / 2, np.pi / 2, n)
    kernel = (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    return step * kernel, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


def heat(n):
    t, step = _midpoints(0, 1, n)
    lag = np.maximum(t[:, None] - t + step / 2, 1e-10)
    kernel = lag**-1.5 / (2 * np.sqrt(np.pi)) * np.exp(-1 / (4 * lag))
    return step * kernel, np.exp(-200 * (t - 0.2) ** 2)


def gravity(n, depth=0.25):
    t, step = _midpoints(0, 1, n)
    kernel = depth * (depth**2 + (t[:, None] - t) ** 2) ** -1.5
    return step * kernel, np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2


PROBLEMS = {problem.__name__: problem for problem in (phillips, shaw, heat, gravity)}


def first_differences(side):
    """Down the columns and along the rows of a square image. Constants are its null space."""
    eye = scipy.sparse.eye_array(side, format="csr")
    steps = eye[1:] - eye[:-1]
    return scipy.sparse.vstack(
        [scipy.sparse.kron(steps, eye), scipy.sparse.kron(eye, steps)], "csr"
    )


def parallel_rays(side, angles):
    """Computed tomography, with each pixel shared between two detectors. Gives K and an image."""
    t, _ = _midpoints(-0.5, 0.5, side)
    x, y = (coordinate.ravel() for coordinate in np.meshgrid(t, t))
    detectors, pixels, views = 3 * side // 2, np.arange(side * side), []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        position = side * (x * np.cos(angle) + y * np.sin(angle)) + detectors / 2
        view = scipy.sparse.csr_array((detectors, side * side))
        for detector in (position.astype(int), position.astype(int) + 1):
            share = (1 - np.abs(position - detector)) / side
            view += scipy.sparse.csr_array((share, (detector, pixels)), view.shape)
        views.append(view)
    image = np.exp(-20 * (x**2 + y**2)) + 0.5 * ((x - 0.15) ** 2 + (2 * y + 0.2) ** 2 < 0.04)
    return scipy.sparse.vstack(views, "csr"), image


def noisy(K, x, level, seed=0):
    """b, and the norm of the noise in it."""
    clean = K @ x
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    size = level * np.linalg.norm(clean)
    return clean + size * noise / np.linalg.norm(noise), size


def svd_solution(K, b, radius=None, noise=None):
    """The Tikhonov solution and parameter that meet the radius or the noise level."""
    from scipy.optimize import brentq

    U, values, Vt = np.linalg.svd(K, full_matrices=False)

    def solution(log_multiplier):
        return (values * (b @ U) / (values**2 + np.exp(log_multiplier))) @ Vt

    def excess(t):
        x = solution(t)
        return np.linalg.norm(x) - radius if noise is None else noise - np.linalg.norm(K @ x - b)

    scale = 2 * np.log(values[0])
    root = brentq(excess, scale - 60, scale + 40, xtol=1e-13)
    return solution(root), np.exp(root)


def lsqr_steps(K, b, multiplier, rtol):
    """The steps that LSQR, told the damping, takes to the residual that we promise."""
    from .peers import lsqr_told

    def converged(steps):
        x = lsqr_told(K, b, multiplier, steps)
        residual = K.T @ (K @ x - b) + multiplier * x
        return np.linalg.norm(residual) <= rtol * np.linalg.norm(K.T @ b)

    low, high = 0, 8
    while not converged(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if converged(middle) else (middle, high)
    return high


class TikhonovPath:
    """The exact minimisers of ‖Kx − b‖² + μ‖Lx‖², by the generalised SVD of dense matrices."""

    def __init__(self, K, b, L=None):
        L = np.eye(K.shape[1]) if L is None else L
        balance = np.linalg.norm(K, 2) / np.linalg.norm(L, 2)
        Q, R = np.linalg.qr(np.vstack([K, balance * L]))
        left, self._cosines, turn = np.linalg.svd(Q[: len(K)], full_matrices=False)
        self._sines = np.linalg.norm(Q[len(K) :] @ turn.T, axis=0) / balance
        self._vectors, self._data, self._m = np.linalg.solve(R, turn.T), b @ left, len(b)
        self._outside = np.linalg.norm(b - left @ self._data) ** 2
        #: The multipliers that the rules below choose among.
        self.grid = balance**2 * np.logspace(5, -12, 171)

    def _coordinates(self, multipliers):
        damping = np.multiply.outer(multipliers, self._sines**2)
        return self._cosines * self._data / (self._cosines**2 + damping)

    def _squared_misfits(self):
        errors = self._coordinates(self.grid) * self._cosines - self._data
        return (errors**2).sum(axis=1) + self._outside

    def at(self, multipliers):
        return self._coordinates(multipliers) @ self._vectors.T

    def least_error(self, true):
        return np.linalg.norm(self.at(self.grid) - true, axis=1).min()

    def plain_gcv(self):
        """The μ with the least misfit²/(m − tr H)²."""
        filters = self._cosines**2 / (self._cosines**2 + np.outer(self.grid, self._sines**2))
        return self.grid[np.argmin(self._squared_misfits() / (self._m - filters.sum(axis=1)) ** 2)]

    def corner(self):
        """The μ at which the L-curve bends most, where it has not come to rest."""
        squares = ((self._coordinates(self.grid) * self._sines) ** 2).sum(axis=1)
        across, up = np.gradient(np.log([self._squared_misfits(), squares]), axis=1)
        speed = np.hypot(across, up)
        bend = (up * np.gradient(across) - across * np.gradient(up)) / np.maximum(speed, 1e-9) ** 3
        return self.grid[np.argmax(np.where(speed > 1e-2, bend, -np.inf))]
