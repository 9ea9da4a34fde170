"""Writes the samples of one release: run it with that release on PYTHONPATH.

    python tests/data/pickles/make.py RELEASE.pickle

The file holds a dict. Each value is an object's own pickle, and what that release said of the
object, as plain Python values. A sample is never made again once its release is out.
"""

import dataclasses
import pickle
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.optimize

import lstrs_gpu as lg

FIELD = 1 + np.arange(12.0).reshape(3, 4) / 8
A = lg.Stencil.laplacian(70, diagonal=-1.0).tocsr()
K = np.eye(70, 60) / np.arange(1, 61) + np.eye(70, 60, -1) / 100
B = np.cos(np.arange(70.0))
ROSENBROCK = {"jac": scipy.optimize.rosen_der, "hessp": scipy.optimize.rosen_hess_prod}

MAKERS = {
    "stencil": lambda: lg.Stencil(5, [1, -4, 6, -4, 1], diagonal=0.5, boundary="periodic"),
    "laplacian": lambda: lg.Stencil.laplacian((3, 4), diagonal=FIELD, boundary="neumann"),
    "two boundaries": lambda: lg.Stencil.laplacian((3, 4), boundary=("periodic", "dirichlet")),
    "even diffusion": lambda: lg.Stencil.diffusion((3, 4), 2.0, spacing=(0.5, 2.0)),
    "varying diffusion": lambda: lg.Stencil.diffusion((3, 4), FIELD),
    "couplings": lambda: lg.Stencil.from_couplings((3, 4), {(1, 1): 2.0}, diagonal=FIELD),
    "result": lambda: lg.solve(A, B, 2.0),
    "unconverged result": lambda: lg.solve(A, B, 200.0, max_matvecs=5),
    "classic result": lambda: lg.solve_classic(A, B, 2.0),
    "fit": lambda: lg.least_squares(K, B, 5.0),
    "fit to noise": lambda: lg.least_squares(K, B, noise=5.0),
    "scaled fit": lambda: lg.least_squares(K, B, 5.0, scaling=np.arange(1.0, 61)),
    "smooth fit": lambda: lg.least_squares(K, B, 1.0, scaling=np.diff(np.eye(60), axis=0)),
    "bounded fit": lambda: lg.least_squares(K, B, 5.0, bounds=(0, np.inf)),
    "curve": lambda: lg.least_squares(K, B, 5.0).l_curve(5),
    "minimum": lambda: lg.minimize(scipy.optimize.rosen, np.zeros(3), **ROSENBROCK),
    "irlm": lambda: lg.IRLM(),
    "eigsh": lambda: lg.Eigsh(),
    "preconditioner": lambda: lg.Preconditioner(np.negative),
    "error": lambda: lg.BackendError("no such device"),
}


def facts(thing):
    """What a user can ask of it, with no class of ours."""
    if isinstance(thing, lg.Stencil):
        names = ("grid", "boundary", "weights", "diagonal")
        found = {name: getattr(thing, name) for name in names}
        return facts({**found, "matrix": thing.tocsr().toarray()})
    if dataclasses.is_dataclass(thing):
        names = (field.name for field in dataclasses.fields(thing))
        found = {name: getattr(thing, name) for name in names if not name.startswith("_")}
        with suppress(AttributeError, ValueError):
            found["l_curve"] = thing.l_curve(5)
        return facts(found)
    if isinstance(thing, dict):
        return {name: facts(value) for name, value in thing.items()}
    if isinstance(thing, tuple | list):
        return list(map(facts, thing))
    if isinstance(thing, np.ndarray | np.generic):
        return thing.tolist()
    return thing if isinstance(thing, str | int | float | None) else str(thing)


if __name__ == "__main__":
    samples = {}
    for name, make in MAKERS.items():
        try:
            stored = pickle.dumps(make(), protocol=4)
        except (AttributeError, TypeError, ValueError, pickle.PicklingError) as error:
            print(f"This release has no {name}, or cannot pickle it: {error}")
        else:
            samples[name] = stored, facts(pickle.loads(stored))
    Path(sys.argv[1]).write_bytes(pickle.dumps(samples, protocol=4))
