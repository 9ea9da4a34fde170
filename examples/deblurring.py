"""Deblur two photographs, given only the size of the noise. Needs the extra ``examples``."""

import sys

import numpy as np
import pylops
import skimage
from matplotlib.figure import Figure

from lstrs_gpu import least_squares


def blurred_photograph(side, photograph=None):
    """The blur K, the photograph, the noisy data, and the norm of its noise."""
    photograph = skimage.data.camera() if photograph is None else photograph
    sharp = skimage.transform.resize(photograph, (side, side))
    bell = np.exp(-0.5 * (np.arange(-8, 9) / (side / 200 + 0.5)) ** 2)
    spread = np.outer(bell, bell) / bell.sum() ** 2
    K = pylops.signalprocessing.Convolve2D((side, side), spread, offset=(8, 8))
    noise = 0.002 * np.random.default_rng(0).standard_normal(sharp.shape)
    return K, sharp, K @ sharp + noise, np.linalg.norm(noise)


def night_sky():
    """A part of the Hubble deep field, with a black background."""
    grey = skimage.color.rgb2gray(skimage.data.hubble_deep_field())[:512, :512]
    return np.maximum(grey - 0.15, 0)


def restore_sky(side, panels):
    """Light is never negative. Saying so removes the ripples round each star."""
    K, sharp, data, noise = blurred_photograph(side, night_sky())
    plain = least_squares(K, data, noise=noise, rtol=1e-4)
    positive = least_squares(K, data, noise=noise, bounds=(0, np.inf), rtol=1e-4)
    images = {"sky": sharp, "blurred": data, "restored": plain.x, "with x ≥ 0": positive.x}
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        error = np.linalg.norm(image - sharp) / np.linalg.norm(sharp)
        axes.imshow(image, cmap="gray", vmin=-0.05, vmax=0.3)
        axes.set(title=f"{title}: error {error:.0%}" if error else title, xticks=[], yticks=[])


def main(side=512, picture="deblurring.png"):
    K, sharp, data, noise = blurred_photograph(side)
    # Of all images that fit the data, take the one with the smallest gradient.
    gradient = pylops.Gradient((side, side), kind="forward")
    result = least_squares(K, data, noise=noise, scaling=gradient, rtol=1e-6)
    print(result)

    figure = Figure((12, 6.4), layout="constrained")
    (*panels, corner), second_row = figure.subplots(2, 4)
    restore_sky(side // 2, second_row)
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
