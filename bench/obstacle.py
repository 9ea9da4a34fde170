"""Obstacle problems against L-BFGS-B, at one projected gradient: bench/run obstacle [--side N]."""

import argparse

import numpy as np
import scipy.optimize

from examples.obstacle import energy, membrane, settle

from .common import print_table, save, timed

RTOL = 1e-6


def sine_obstacle(side):
    """The obstacle of Dembo and Tulowitzki, as in CUTEst's OBSTCLAE."""
    t = np.arange(1, side + 1) / (side + 1)
    A, load, _ = membrane(side)
    return A, -load / 3, np.outer(np.sin(3.2 * t), np.sin(3.3 * t))


PROBLEMS = {"three hills": membrane, "sine": sine_obstacle}


def projected_norm(u, gradient, obstacle):
    return np.linalg.norm(gradient[(u > obstacle) | (gradient < 0)])


def lbfgsb(A, load, obstacle, gtol):
    function, floor, norms = energy(A, load), obstacle.ravel(), []

    def watched(u):
        value, gradient = function(u)
        norms.append(projected_norm(u, gradient, floor))
        return value, gradient

    def stop(u):
        if norms[-1] <= gtol:
            raise StopIteration

    return scipy.optimize.minimize(
        watched,
        np.maximum(floor, 0),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(floor, np.inf),
        callback=stop,
        options={"ftol": 0, "gtol": 0},
    )


def compare(name, side):
    A, load, obstacle = PROBLEMS[name](side)

    def norm(u):
        u = u.reshape(A.grid)
        return projected_norm(u, energy(A, load)(u)[1], obstacle)

    first = norm(np.maximum(obstacle, 0))
    settle(A, load, obstacle, RTOL * first)  # Compiles the kernels.
    ours, result = timed(lambda: settle(A, load, obstacle, RTOL * first))
    theirs, peer = timed(lambda: lbfgsb(A, load, obstacle, RTOL * first))
    return {
        "obstacle": name,
        "success": result.success,
        "iterations": result.nit,
        "gradient": norm(result.x) / first,
        "seconds": ours,
        "L-BFGS-B: values": peer.nfev,
        "its gradient": norm(peer.x) / first,
        "its seconds": theirs,
        "speed-up": theirs / ours,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    side = parser.parse_args().side
    rows = [compare(name, side) for name in PROBLEMS]
    print_table(rows)
    save("obstacle", side=side, rows=rows)


if __name__ == "__main__":
    main()
