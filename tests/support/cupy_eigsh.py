"""Loads the installed CuPy's own ``eigsh`` source over the stand-in, with cuBLAS in NumPy."""

import ctypes
import importlib.util
import sys
from pathlib import Path

import numpy as np

from .cupy_standin import module, ndarray

_SET_ASIDE = Path(sys.prefix, "cupy-source")


def source_folder():
    # .ci/run keeps CuPy off the import path: without cuBLAS it breaks PyLops's import.
    folders = (Path(root, "cupyx/scipy/sparse/linalg") for root in (*sys.path, _SET_ASIDE))
    return next((folder for folder in folders if folder.is_dir()), None)


def _pointer_blas(prefix, kind):
    def at(address, count=1):
        return np.ctypeslib.as_array((kind * count).from_address(address))

    def dot(_, n, x, incx, y, incy, result):
        at(result)[0] = at(x, n) @ at(y, n)

    def nrm2(_, n, x, incx, result):
        at(result)[0] = np.linalg.norm(at(x, n))

    def axpy(_, n, alpha, x, incx, y, incy):
        at(y, n)[:] += at(alpha)[0] * at(x, n)

    def gemv(_, transposed, m, n, alpha, a, lda, x, incx, beta, y, incy):
        matrix = at(a, m * n).reshape(n, m)
        matrix = matrix if transposed else matrix.T
        out = at(y, matrix.shape[0])
        out[:] = at(alpha)[0] * (matrix @ at(x, matrix.shape[1])) + (out if at(beta)[0] else 0)

    return {prefix + function.__name__: function for function in (dot, nrm2, axpy, gemv)}


def _into(out, value):
    if out is not None:
        out.raw[...] = value
    return ndarray(value)


def _gemv(transposed, alpha, a, x, beta, y):
    y.raw[:] = alpha * ((a.raw.T if transposed else a.raw) @ x.raw) + beta * y.raw


def _normalise(u, beta, j, n, v, V):
    v.raw[:] = V.raw[j + 1] = u.raw / beta.raw[j]


def install(set_module):
    """Returns a list that grows by one for each call of ``eigsh``."""
    cupy, sparse = sys.modules["cupy"], sys.modules["cupyx.scipy.sparse"]
    cupy.asnumpy, cupy.array, cupy.dtype = ndarray.get, cupy.asarray, np.dtype
    cupy.isscalar = np.isscalar
    cupy.ElementwiseKernel = lambda *_: _normalise
    cupy.cublas = module(
        "cupy.cublas",
        nrm2=lambda x, out=None: _into(out, np.linalg.norm(x.raw)),
        dotc=lambda x, y, out=None: _into(out, x.raw @ y.raw),
        gemv=_gemv,
    )
    cupy.cuda.device = module("cupy.cuda.device", get_cublas_handle=lambda: 0)
    cublas = module(
        "cublas",
        **_pointer_blas("s", ctypes.c_float),
        **_pointer_blas("d", ctypes.c_double),
        CUBLAS_OP_N=0,
        CUBLAS_OP_C=2,
        CUBLAS_POINTER_MODE_DEVICE=1,
        getPointerMode=lambda handle: 0,
        setPointerMode=lambda handle, mode: None,
    )
    sparse._csr = module("_csr", _is_csr=sparse.issparse)
    sparse._util = module("_util", isshape=lambda shape: len(shape) == 2)
    sys.modules["cupyx"].cusparse = None
    sys.modules["cupyx.scipy"].sparse = sparse
    linalg = module("cupyx.scipy.sparse.linalg")
    libraries = module("cupy_backends.cuda.libs", cublas=cublas, cusparse=None)
    for made in (cupy.cuda, module("cupy._core", _dtype=None), libraries, linalg):
        set_module(made.__name__, made)
    for name in ("_interface", "_eigen"):
        spec = importlib.util.spec_from_file_location(name, source_folder() / f"{name}.py")
        setattr(linalg, name, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(getattr(linalg, name))
    calls = []

    def eigsh(*args, **options):
        calls.append("raised")
        with np.errstate(all="ignore"):
            values, vectors = linalg._eigen.eigsh(*args, **options)
        calls[-1] = "returned"
        return values, vectors

    linalg.LinearOperator, linalg.eigsh = linalg._interface.LinearOperator, eigsh
    return calls
