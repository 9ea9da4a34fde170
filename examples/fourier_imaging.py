"""Recover an image from a part of its Fourier transform. Needs the extra ``examples``."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform

from lstrs_gpu import Stencil, least_squares


def main(side=128, picture="fourier_imaging.png"):
    rng = np.random.default_rng(0)
    image = transform.resize(data.shepp_logan_phantom(), (side, side))
    # Low frequencies are sampled densely, and the others now and then.
    frequency = np.hypot(*np.ix_(*[np.fft.fftfreq(side)] * 2))
    sampled = rng.random((side, side)) < 0.15 + np.exp(-((frequency / 0.12) ** 2))

    def forward(x):
        return np.fft.fft2(x.reshape(side, side), norm="ortho")[sampled]

    def adjoint(values):
        spectrum = np.zeros((side, side), complex)
        spectrum[sampled] = values.ravel()
        # A real adjoint says that x is real, so each sample also gives its mirror image.
        return np.fft.ifft2(spectrum, norm="ortho").real.ravel()

    K = LinearOperator((sampled.sum(), side * side), forward, adjoint, dtype=complex)
    noise = 0.002 * rng.standard_normal((K.shape[0], 2)) @ [1, 1j]
    b = forward(image) + noise
    smoothing = Stencil.laplacian((side, side), diagonal=2.0).tocsr()
    result = least_squares(K, b, noise=np.linalg.norm(noise), scaling=smoothing, rtol=1e-6)

    images = {"true": image, "zeros filled in": adjoint(b), "recovered": result.x}
    errors = [
        np.linalg.norm(x.ravel() - image.ravel()) / np.linalg.norm(image) for x in images.values()
    ]
    print(f"{sampled.mean():.0%} sampled, {result.matvecs} products, error {errors[2]:.3f}")
    figure = Figure((10, 3.5), layout="constrained")
    for axes, (title, x), error in zip(figure.subplots(1, 3), images.items(), errors, strict=True):
        axes.imshow(x.reshape(side, side), cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{title}: error {error:.0%}", xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    return errors[1:]


if __name__ == "__main__":
    main(128, *sys.argv[1:])
