"""Non-negative deblurring against L-BFGS-B told μ: bench/run bounded_deblurring [--side N]."""

import argparse

import numpy as np
import scipy.optimize
import scipy.sparse
import skimage
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

from lstrs_gpu import least_squares

from .common import print_table, save


def stars(side):
    rng = np.random.default_rng(0)
    return gaussian_filter(rng.random((side, side)) * (rng.random((side, side)) < 0.01), 0.7)


def resized(picture):
    return lambda side: skimage.transform.resize(picture(), (side, side))


PICTURES = {
    "stars": stars,
    "phantom": resized(skimage.data.shepp_logan_phantom),
    "photograph": resized(skimage.data.camera),
}


def blurred(sharp, level):
    """K, b, and the norm of the noise in b."""

    def blur(v):
        return gaussian_filter(v.reshape(sharp.shape), 2.0, mode="constant").ravel()

    clean = blur(sharp)
    errors = np.random.default_rng(1).standard_normal(clean.size)
    errors *= level * np.linalg.norm(clean) / np.linalg.norm(errors)
    K = LinearOperator((sharp.size,) * 2, blur, blur, dtype=float)
    return K, clean + errors, np.linalg.norm(errors)


def differences(side):
    line = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    same = scipy.sparse.eye_array(side)
    return scipy.sparse.vstack(
        [scipy.sparse.kron(line, same), scipy.sparse.kron(same, line)], "csr"
    )


def lbfgsb_products(K, b, L, multiplier, rtol):
    """The products with K and Kᵀ until its projected gradient is rtol·‖Kᵀb‖; NaN if never."""
    target, residuals = rtol * np.linalg.norm(K.T @ b), []

    def lagrangian(x):
        error, penalty = K @ x - b, multiplier * (x if L is None else L.T @ (L @ x))
        gradient = K.T @ error + penalty
        residuals.append(np.linalg.norm(gradient[(x > 0) | (gradient < 0)]))
        return (error @ error + x @ penalty) / 2, gradient

    def stop(x):
        if residuals[-1] <= target:
            raise StopIteration

    scipy.optimize.minimize(
        lagrangian,
        np.zeros(b.size),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        callback=stop,
        options={"ftol": 0, "gtol": 0},
    )
    return 2 * len(residuals) if residuals[-1] <= target else np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--rtol", type=float, default=1e-8)
    options, rows = parser.parse_args(), []
    for name, picture in PICTURES.items():
        K, b, noise = blurred(picture(options.side), 0.01)
        for L in (None, differences(options.side)):
            ours = least_squares(K, b, noise=noise, bounds=(0, None), scaling=L, rtol=options.rtol)
            peer = lbfgsb_products(K, b, L, ours.multiplier, options.rtol)
            rows.append(
                {
                    "picture": name,
                    "norm": "‖x‖" if L is None else "first differences",
                    "success": ours.success,
                    "share on the bound": float(np.mean(ours.x == 0)),
                    "products": ours.matvecs,
                    "L-BFGS-B told μ": peer,
                    "ratio": ours.matvecs / peer,
                }
            )
    print_table(rows)
    save("bounded_deblurring", rows=rows)


if __name__ == "__main__":
    main()
