"""A column that buckles, assembled with scikit-fem. Needs the extra ``examples``.

Under a compressive load the energy of a displacement u is ½uᵀ(K − load·G)u − fᵀu. Beyond Euler's
load it has no minimum, and the trust region's step is the buckled shape.
"""

import sys

import numpy as np
import skfem
from matplotlib.figure import Figure
from skfem.helpers import dot, grad
from skfem.models.elasticity import linear_elasticity

from lstrs_gpu import solve

WIDTH, HEIGHT, SWAY = 1.0, 12.0, 1.0
# The stress at which a clamped beam with E = 1 buckles.
EULER = np.pi**2 * WIDTH**2 / 12 / (2 * HEIGHT) ** 2


def assemble(cells):
    """The basis, the unknowns that are not clamped, and K, G, the mass matrix and a light wind."""
    mesh = skfem.MeshTri.init_tensor(
        np.linspace(0, WIDTH, cells + 1), np.linspace(0, HEIGHT, 12 * cells + 1)
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[1] == 0))
    forms = (
        linear_elasticity(Lambda=0.0, Mu=0.5),
        skfem.BilinearForm(lambda u, v, _: dot(grad(u)[:, 1], grad(v)[:, 1])),
        skfem.BilinearForm(lambda u, v, _: dot(u, v)),
    )
    wind = skfem.LinearForm(lambda v, _: 5e-6 * v[0]).assemble(basis)[free]
    return basis, free, *(form.assemble(basis)[free][:, free] for form in forms), wind


def main(cells=16, picture="buckling_column.png"):
    basis, free, stiffness, geometric, mass, wind = assemble(cells)
    # In the metric of the mass matrix, the radius bounds the root mean square of the displacement.
    radius, results = SWAY * np.sqrt(WIDTH * HEIGHT), {}
    figure = Figure((7.5, 4), layout="constrained")
    for axes, share in zip(figure.subplots(1, 3, sharex=True), (0.0, 0.8, 1.5), strict=True):
        hessian = stiffness - share * EULER * geometric
        results[share] = result = solve(hessian, -wind, radius, metric=mass)
        print(
            f"{share} of Euler's load: {result.status.value}, {free.size} unknowns, "
            f"{result.matvecs} products, preconditioner {result.preconditioner}"
        )
        displacement = basis.zeros()
        displacement[free] = result.x
        moved = displacement[basis.nodal_dofs]
        colours = {"shading": "gouraud", "vmin": 0, "vmax": 2.5 * SWAY}
        axes.tripcolor(*(basis.mesh.p + moved), basis.mesh.t.T, np.hypot(*moved), **colours)
        axes.set(title=f"{share} × Euler's load\n{result.status.value}", aspect="equal")
        axes.set_axis_off()
    figure.savefig(picture, dpi=80)
    return results


if __name__ == "__main__":
    main(16, *sys.argv[1:])
