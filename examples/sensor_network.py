"""Locate sensors from noisy distances: a sparse least-squares fit by the Gauss-Newton matrix."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from lstrs_gpu import minimize


def main(side=30, noise=0.01):
    rng = np.random.default_rng(0)
    grid = np.indices((side, side)).reshape(2, -1).T
    truth = grid + 0.2 * rng.standard_normal(grid.shape)
    pairs = KDTree(truth).query_pairs(2.0, output_type="ndarray")
    # Neighbours measure their distance, and the sensors on the rim know their place.
    rim = np.flatnonzero(np.repeat(((grid == 0) | (grid == side - 1)).any(axis=1), 2))
    on_rim = scipy.sparse.eye_array(truth.size, format="csr")[rim]

    def offsets(x):
        return x[pairs[:, 0]] - x[pairs[:, 1]]

    distances = np.linalg.norm(offsets(truth), axis=1) + noise * rng.standard_normal(len(pairs))

    def residuals(x):
        lengths = np.linalg.norm(offsets(x), axis=1)
        return np.concatenate([lengths - distances, on_rim @ (x - truth).ravel()])

    def jacobian(x):
        units = offsets(x) / np.linalg.norm(offsets(x), axis=1, keepdims=True)
        rows, columns = np.repeat(np.arange(len(pairs)), 4), (2 * pairs[:, :, None] + [0, 1])
        entries = (np.hstack([units, -units]).ravel(), (rows, columns.ravel()))
        slopes = scipy.sparse.csr_array(entries, shape=(len(pairs), truth.size))
        return scipy.sparse.vstack([slopes, on_rim], format="csr")

    def gauss_newton(x):
        J = jacobian(x)
        return J.T @ J

    result = minimize(
        lambda x: np.sum(residuals(x) ** 2) / 2,
        grid.astype(float),
        jac=lambda x: jacobian(x).T @ residuals(x),
        hess=gauss_newton,
    )
    error = np.median(np.linalg.norm(result.x - truth, axis=1))
    print(result.message, f"{result.nit} iterations; the median error is {error:.3f}.")
    return result, error


if __name__ == "__main__":
    main()
