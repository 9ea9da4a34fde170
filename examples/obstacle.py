"""A loaded membrane that rests on an obstacle. Needs the extra ``plot``."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds

from lstrs_gpu import Stencil, minimize


def membrane(side):
    """The stiffness A, the load on each point, and the height of the obstacle."""
    s, t = np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2)
    hills = [(0.3, 0.35, 0.25, 6), (0.7, 0.65, 0.15, 3), (0.7, 0.2, 0.1, 12)]
    tops = [height - bend * ((s - a) ** 2 + (t - b) ** 2) for a, b, height, bend in hills]
    return Stencil.laplacian((side, side)), 3 / (side + 1) ** 2, np.max(tops, axis=0)


def energy(A, load):
    """The function that gives ½uᵀAu + load·Σu, and its gradient."""

    def value_and_gradient(u):
        force = A.matvec(u)
        return np.vdot(u, force) / 2 + load * u.sum(), force + load

    return value_and_gradient


def settle(A, load, obstacle, gtol):
    return minimize(
        energy(A, load),
        np.zeros(A.grid),
        jac=True,
        hess=lambda u: A,
        bounds=Bounds(obstacle, np.inf),
        gtol=gtol,
    )


def main(side=256, picture="obstacle.png"):
    A, load, obstacle = membrane(side)
    result = settle(A, load, obstacle, gtol=1e-7)
    print(f"{result.message} It took {result.nit} iterations.")
    touches = result.x == obstacle

    figure = Figure((9, 3.6), layout="constrained")
    above, cut = figure.subplots(1, 2)
    figure.colorbar(above.imshow(result.x, origin="lower", extent=(0, 1, 0, 1)))
    above.contour(touches, [0.5], colors="white", origin="lower", extent=(0, 1, 0, 1))
    above.plot([0, 1], [0, 1], "w:")
    above.set(title="height, and where the membrane touches")
    along = np.linspace(0, 1, side)
    cut.fill_between(along, -0.1, obstacle.diagonal(), color="0.8", label="obstacle")
    cut.plot(along, result.x.diagonal(), label="membrane")
    cut.set(title="along the diagonal", ylim=(-0.1, 0.3), xlim=(0, 1))
    cut.legend()
    figure.savefig(picture, dpi=80)
    return touches.mean()


if __name__ == "__main__":
    print(f"{main(256, *sys.argv[1:]):.0%} of the membrane touches the obstacle.")
