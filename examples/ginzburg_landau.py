"""Minimise a Ginzburg-Landau energy from u = 0, a saddle point. Needs the extra ``plot``."""

import sys

import numpy as np
from matplotlib.figure import Figure

from lstrs_gpu import Stencil, minimize


def main(side=128, picture="ginzburg_landau.png"):
    grid, depth = (side, side), 300 / side**2
    laplacian = Stencil.laplacian(grid)

    def energy(u):
        return np.sum(u * (laplacian @ u) / 2 + depth * (u**2 - 1) ** 2 / 4)

    def gradient(u):
        return laplacian @ u + depth * (u**2 - 1) * u

    def hessian(u):
        return Stencil.laplacian(grid, diagonal=depth * (3 * u**2 - 1))

    # The gradient is exactly zero here, so a first-order test would stop at once.
    path = [np.zeros(grid)]
    result = minimize(energy, path[0], jac=gradient, hess=hessian, callback=path.append, gtol=1e-8)
    print(result.message, f"{result.nit} iterations.")

    figure = Figure((10, 3.3), layout="constrained")
    first, last, descent = figure.subplots(1, 3)
    for axes, title, u in ((first, "first step", path[1]), (last, "minimum", result.x)):
        figure.colorbar(axes.imshow(u), ax=axes)
        axes.set(title=title, xticks=[], yticks=[])
    descent.plot([energy(u) for u in path], "o-")
    descent.set(title="energy", xlabel="iteration")
    figure.savefig(picture, dpi=80)
    return result, hessian(result.x)


if __name__ == "__main__":
    main(128, *sys.argv[1:])
