"""Fit overlapping peaks to a spectrum with spikes, by a robust loss within bounds."""

import sys

import numpy as np
from matplotlib.figure import Figure

from lstrs_gpu import nonlinear_least_squares

TRUTH = {"height": np.array([1.0, 0.6, 0.8]), "centre": np.array([3.0, 4.3, 7.0])}
TRUTH |= {"width": np.array([0.5, 0.4, 0.9]), "background": 0.1}
NOISE = 0.02


def spectrum(p, t):
    shapes = np.exp(-(((t[:, None] - p["centre"]) / p["width"]) ** 2))
    return shapes @ p["height"] + p["background"]


def main(picture="spectral_peaks.png", samples=300):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, samples)
    data = spectrum(TRUTH, t) + NOISE * rng.standard_normal(samples)
    data += (rng.random(samples) < 0.1) * rng.uniform(0.3, 1.2, samples)

    start = {"height": np.ones(3), "centre": np.array([2.5, 5, 7.5]), "width": np.ones(3)}
    start["background"] = 0.0
    bounds = {"height": (0, None), "centre": (0, 10), "width": (0.05, 3), "background": None}
    plain, robust = (
        nonlinear_least_squares(
            lambda p: spectrum(p, t) - data, start, bounds=bounds, loss=loss, f_scale=2 * NOISE
        )
        for loss in ("linear", "cauchy")
    )
    errors = [np.abs(spectrum(fit.x, t) - spectrum(TRUTH, t)).max() for fit in (plain, robust)]
    print(
        f"The largest error is {errors[0]:.3f} for the plain fit, and {errors[1]:.3f} for Cauchy's."
    )

    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(t, data, ".", color="0.6", markersize=4, label="data, a tenth of them spikes")
    axes.plot(t, spectrum(plain.x, t), "--", label='loss="linear"')
    axes.plot(t, spectrum(robust.x, t), label='loss="cauchy"')
    axes.set(xlabel="position", ylabel="intensity")
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    figure.savefig(picture, dpi=90)
    return robust, errors


if __name__ == "__main__":
    main(*sys.argv[1:])
