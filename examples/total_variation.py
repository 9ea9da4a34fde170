"""Deblur with total variation, by reweighting the gradient. Needs the extra ``plot``.

With weights w = 1/√|∇x| from the last x, ‖w·∇x‖² is about Σ|∇x|, the total variation. So a few
smooth fits in a row keep the edges that one would blur.
"""

import sys

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

from lstrs_gpu import Stencil, least_squares


def gradient_matrix(side):
    """The differences down the columns, above those along the rows. Each ends with a zero."""
    eye = scipy.sparse.eye_array(side)
    step = scipy.sparse.diags_array(
        [np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], offsets=[0, 1]
    )
    return scipy.sparse.vstack([scipy.sparse.kron(step, eye), scipy.sparse.kron(eye, step)], "csr")


def total_variation(K, b, gradient, passes=6):
    """The smooth fit, and the one of least total variation that fits b as closely."""
    smooth = fit = least_squares(K, b, noise="auto", scaling=gradient, rtol=1e-3)
    for _ in range(passes):
        slopes = np.hypot(*(gradient @ fit.x.ravel()).reshape(2, -1))
        weights = np.tile((slopes + 0.01 * slopes.max()) ** -0.5, 2)
        L = scipy.sparse.diags_array(weights) @ gradient
        fit = least_squares(K, b, noise=smooth.noise, scaling=L, start=fit.x, rtol=1e-3)
    return smooth.x, fit.x


def main(side=64, picture="total_variation.png"):
    down, across = np.mgrid[:side, :side] / side
    scene = 0.5 * (np.hypot(down - 0.5, across - 0.5) < 0.4)
    scene += 0.5 * (np.maximum(abs(down - 0.4), abs(across - 0.4)) < 0.12)
    scene -= 0.3 * (np.hypot(down - 0.65, across - 0.65) < 0.09)
    bell = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    K = Stencil((side, side), np.outer(bell, bell) / bell.sum() ** 2)
    b = K @ scene + 0.02 * np.random.default_rng(0).standard_normal(scene.shape)
    smooth, sharp = total_variation(K, b, gradient_matrix(side))

    images = {"scene": scene, "blurred": b, "least gradient": smooth, "total variation": sharp}
    errors = [np.linalg.norm(image - scene) / np.linalg.norm(scene) for image in images.values()]
    figure = Figure((12, 3.3), layout="constrained")
    for axes, title, error in zip(figure.subplots(1, 4), images, errors, strict=True):
        axes.imshow(images[title], cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{title}: error {error:.0%}" if error else title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    return errors[2:]


if __name__ == "__main__":
    print("Total variation takes the error from {:.0%} to {:.0%}.".format(*main(64, *sys.argv[1:])))
