"""The solvers that we compare with. Each takes a SciPy matrix and returns x and its products."""

import ctypes
import functools
import importlib.metadata

import numpy as np
import scipy.sparse.linalg


class _Control(ctypes.Structure):
    _fields_ = (
        ("f_indexing", ctypes.c_bool),
        ("printing", ctypes.c_int * 3),
        ("itmax", ctypes.c_int),
        ("lanczos_itmax", ctypes.c_int),
        ("extra_vectors", ctypes.c_int),
        ("ritz_printout_device", ctypes.c_int),
        ("stop_relative", ctypes.c_double),
        ("rest", ctypes.c_char * 1024),
    )


@functools.cache
def _galahad():
    # The wheel's Python wrapper of GLTR returns a wrong x, so call its C interface.
    files = importlib.metadata.files("galahad-optrove")
    return ctypes.CDLL(str(next(f for f in files if "libgalahad_double" in f.name).locate()))


def gltr(A, g, radius, rtol=1e-8, stored=0):
    """GALAHAD's GLTR. ``stored`` basis vectors spare its second pass."""
    library, ref = _galahad(), ctypes.byref
    data, control, status = ctypes.c_void_p(), _Control(), ctypes.c_int()
    library.gltr_initialize(ref(data), ref(control), ref(status))
    control.stop_relative, control.extra_vectors = rtol, stored
    control.itmax = control.lanczos_itmax = 20_000
    library.gltr_import_control(ref(control), ref(data), ref(status))
    x, r, vector = np.zeros_like(g), g.copy(), np.zeros_like(g)
    arguments = (ref(data), ref(status), ctypes.c_int(g.size), ctypes.c_double(radius))
    arguments += tuple(ctypes.c_void_p(array.ctypes.data) for array in (x, r, vector))
    status.value, products = 1, 0
    while status.value > 0:
        library.gltr_solve_problem(*arguments)
        if status.value == 3:
            vector[:] = A @ vector
            products += 1
        elif status.value == 5:
            r[:] = g
    library.gltr_terminate(ref(data), ref(control), ctypes.create_string_buffer(1024))
    return x, products


class Counted(scipy.sparse.linalg.LinearOperator):
    """An operator, perhaps shifted, that counts its products and those with its transpose."""

    def __init__(self, A, shift=0.0):
        super().__init__(np.float64, A.shape)
        self.A, self.shift, self.products = A, shift, 0

    def _matvec(self, v):
        self.products += 1
        return self.A @ v + self.shift * v if self.shift else self.A @ v

    def _rmatvec(self, v):
        self.products += 1
        return self.A.T @ v


def trust_krylov(A, g, radius, rtol=1e-8):
    from scipy.optimize._trlib import TRLIBQuadraticSubproblem

    counted = Counted(A)
    subproblem = TRLIBQuadraticSubproblem(
        np.zeros_like(g),
        lambda x: 0.0,
        lambda x: g,
        None,
        lambda x, v: counted.matvec(v),
        tol_rel_i=rtol,
        tol_rel_b=rtol,
    )
    return subproblem.solve(radius)[0], counted.products


def cg_told(A, g, multiplier, rtol=1e-8):
    """Conjugate gradients on (A + μI) x = −g: the floor on products."""
    counted = Counted((A + multiplier * scipy.sparse.eye_array(g.size)).tocsr())
    return lambda: _cg(counted, g, rtol)


def _cg(counted, g, rtol):
    counted.products = 0
    return scipy.sparse.linalg.cg(counted, -g, rtol=rtol, maxiter=20_000)[0], counted.products


def lsqr_told(K, b, multiplier, iterations):
    return scipy.sparse.linalg.lsqr(
        K, b, damp=np.sqrt(multiplier), atol=0, btol=0, conlim=0, iter_lim=iterations
    )[0]
