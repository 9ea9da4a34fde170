"""Separate two phases in a domain of two materials, with multigrid. Needs the extra ``plot``."""

import sys

import numpy as np
from matplotlib.figure import Figure

from lstrs_gpu import Stencil, minimize


def main(side=256, picture="two_materials.png"):
    grid = (side, side)
    x, y = np.ix_(*[(np.arange(side) + 0.5) / side] * 2)
    # Interfaces cost ten times as much in the inclusions, so they go round them.
    inclusions = np.sin(9 * x) * np.sin(11 * y) > 0.5
    material = {"conductivity": np.where(inclusions, 4e-2, 4e-4), "spacing": 1 / side}
    diffusion = Stencil.diffusion(grid, **material, boundary="neumann")
    field = 0.4 * np.cos(2 * np.pi * x + 1) * np.cos(np.pi * y)

    def energy(u):
        return np.sum(u * (diffusion @ u) / 2 + (u**2 - 1) ** 2 / 4 - field * u)

    def gradient(u):
        return diffusion @ u + (u**2 - 1) * u - field

    def hessian(u):
        return Stencil.diffusion(grid, **material, diagonal=3 * u**2 - 1, boundary="neumann")

    options = {"preconditioner": "multigrid", "initial_trust_radius": side / 4}
    result = minimize(energy, np.zeros(grid), jac=gradient, hess=hessian, **options)
    print(result.message, f"{result.nit} iterations.")

    figure = Figure((10, 3.2), layout="constrained")
    images = {"inclusions": inclusions, "applied field": field, "phases": result.x}
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image, cmap="RdBu")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    return result, hessian(result.x)


if __name__ == "__main__":
    main(256, *sys.argv[1:])
