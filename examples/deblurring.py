"""Deblur a photograph, given only the size of the noise. Needs the extra ``examples``."""

import sys

import numpy as np
import pylops
import skimage
from matplotlib.figure import Figure

from lstrs_gpu import least_squares


def blurred_photograph(side):
    """The blur K, the photograph, the noisy data, and the norm of its noise."""
    sharp = skimage.transform.resize(skimage.data.camera(), (side, side))
    bell = np.exp(-0.5 * (np.arange(-8, 9) / (side / 200 + 0.5)) ** 2)
    spread = np.outer(bell, bell) / bell.sum() ** 2
    K = pylops.signalprocessing.Convolve2D((side, side), spread, offset=(8, 8))
    noise = 0.002 * np.random.default_rng(0).standard_normal(sharp.shape)
    return K, sharp, K @ sharp + noise, np.linalg.norm(noise)


def main(side=512, picture="deblurring.png"):
    K, sharp, data, noise = blurred_photograph(side)
    # Of all images that fit the data, take the one with the smallest gradient.
    gradient = pylops.Gradient((side, side), kind="forward")
    result = least_squares(K, data, noise=noise, scaling=gradient, rtol=1e-6)
    print(result)

    figure = Figure((12, 3.2), layout="constrained")
    *panels, corner = figure.subplots(1, 4)
    images = {"photograph": sharp, "blurred, with noise": data, "restored": result.x}
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    curve = result.l_curve(9)
    corner.loglog(
        curve.misfits, curve.norms, result.misfit, np.linalg.norm(gradient @ result.x), "o"
    )
    corner.set(title="L-curve", xlabel="‖Kx − b‖", ylabel="‖∇x‖")
    figure.savefig(picture, dpi=80)
    return np.linalg.norm(result.x - sharp) / np.linalg.norm(data - sharp)


if __name__ == "__main__":
    print(f"The error is {main(512, *sys.argv[1:]):.0%} of the blurred picture's.")
