"""Travel-time tomography, with a gradient as the norm. Needs the extra ``plot``."""

import sys

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

from lstrs_gpu import least_squares


def straight_rays(side, stations):
    """The length of each ray in each cell, from sources on the left to receivers on the right."""
    depths = (np.arange(stations) + 0.5) / stations
    source, receiver = (end.reshape(-1, 1) for end in np.meshgrid(depths, depths))
    across = (np.arange(8 * side) + 0.5) / (8 * side)
    cells = ((source + across * (receiver - source)) * side).astype(int) * side
    cells += (across * side).astype(int)
    rays, pieces = np.broadcast_arrays(
        np.arange(stations**2)[:, None], np.hypot(1, receiver - source) / across.size, cells
    )[:2]
    return scipy.sparse.csr_array(
        (pieces.ravel(), (rays.ravel(), cells.ravel())), (stations**2, side**2)
    )


def gradient(side):
    """Differences between neighbouring cells, down and across. A constant has none."""
    same = scipy.sparse.eye_array(side)
    step = scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side)
    return scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])


def main(side=64, picture="tomography.png"):
    z, x = (np.indices((side, side)) + 0.5) / side
    slowness = np.exp(-60 * ((x - 0.35) ** 2 + (z - 0.35) ** 2))
    slowness -= 0.8 * np.exp(-50 * ((x - 0.65) ** 2 + (z - 0.68) ** 2))
    # The same statistics is run from left to right, and from top to bottom.
    across = straight_rays(side, stations=side // 4)
    turned = np.arange(side**2).reshape(side, side).T.ravel()
    K = scipy.sparse.vstack([across, across[:, turned]], "csr")
    noise = 0.002 * np.random.default_rng(0).standard_normal(K.shape[0])
    times = K @ slowness.ravel() + noise

    plain = least_squares(K, times, noise=np.linalg.norm(noise))
    smooth = least_squares(K, times, noise=np.linalg.norm(noise), scaling=gradient(side))
    print(smooth)

    figure = Figure((10, 3.3), layout="constrained")
    models = {"true anomaly": slowness, "smallest ‖x‖": plain.x, "smallest ‖∇x‖": smooth.x}
    for axes, (title, model) in zip(figure.subplots(1, 3), models.items(), strict=True):
        axes.imshow(model.reshape(side, side), cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    return [
        np.linalg.norm(r.x - slowness.ravel()) / np.linalg.norm(slowness) for r in (plain, smooth)
    ]


if __name__ == "__main__":
    print(
        "Relative error: {:.2f} for the smallest x, {:.2f} for the smoothest.".format(
            *main(64, *sys.argv[1:])
        )
    )
