"""A stand-in for the part of CuPy that the backend uses. Its kernels run on the CPU.

Like CuPy, it refuses to mix with NumPy arrays. It also counts what a GPU would pay for.
"""

import collections
import operator
import sys
import types

import numpy as np
import scipy.sparse

from . import cuda_on_cpu

counts = collections.Counter()
settings = types.SimpleNamespace(backwards=False, free=8 << 30, largest_allocation=1 << 40)
_devices = [0]


class Device:
    def __init__(self, index=None):
        self.id = _devices[-1] if index is None else index

    def __repr__(self):
        return f"<stand-in device {self.id}>"

    def __enter__(self):
        _devices.append(self.id)
        return self

    def __exit__(self, *_):
        _devices.pop()


def _raw(value):
    if isinstance(value, ndarray):
        assert value.device.id == _devices[-1], "an array of another device was used"
        return value.raw
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray")
    return type(value)(map(_raw, value)) if type(value) in (tuple, list) else value


def _on_device(function, launches=1):
    def call(*args, **options):
        counts["launches"] += launches
        with np.errstate(all="ignore"):
            return ndarray(function(*_raw(args), **options))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, raw):
        self.raw, self.device = np.asarray(raw), Device()
        self.shape, self.ndim, self.size = self.raw.shape, self.raw.ndim, self.raw.size
        self.dtype, self.itemsize, self.nbytes = self.raw.dtype, self.raw.itemsize, self.raw.nbytes

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.raw.ctypes.data)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def get(self):
        counts["waits"] += 1
        counts["largest_download"] = max(counts["largest_download"], self.size)
        return self.raw.copy()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __getitem__(self, key):
        key = _raw(key) if isinstance(key, tuple) else (_raw(key),)
        # A scalar index gives a 0-d view, as in CuPy.
        return ndarray(_raw(self)[key if any(k is ... for k in key) else (*key, ...)])

    def __setitem__(self, key, value):
        counts["launches"] += 1
        _raw(self)[_raw(key)] = _raw(value)

    def fill(self, value):
        self[...] = value

    T = property(_on_device(np.transpose, 0))
    reshape = _on_device(np.ndarray.reshape, 0)
    __neg__ = _on_device(operator.neg)


for _name in ("copy", "astype", "min", "max", "any", "ravel"):
    setattr(ndarray, _name, _on_device(getattr(np.ndarray, _name)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _on_device(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "matmul", "pow"):
    _function = getattr(operator, _name)
    setattr(ndarray, f"__{_name}__", _on_device(_function))
    setattr(ndarray, f"__r{_name}__", _on_device(lambda a, b, f=_function: f(b, a)))
    setattr(ndarray, f"__i{_name}__", _on_device(getattr(operator, f"i{_name}")))


def asarray(value, dtype=None, order=None):
    if isinstance(value, ndarray):
        moved = value.device.id != _devices[-1]
        return ndarray(np.array(value.raw, dtype, order=order or "K", copy=moved or None))
    counts["largest_upload"] = max(counts["largest_upload"], np.size(value))
    return ndarray(np.array(value, dtype, order=order or "K"))


def empty(shape, dtype):
    if np.prod(shape) * np.dtype(dtype).itemsize > settings.largest_allocation:
        raise MemoryError("out of device memory")
    return ndarray(np.full(shape, np.nan, dtype))


class RawModule:
    def __init__(self, *, code, options):
        self.code, self.options = code, options

    def get_function(self, name):
        def launch(grid, block, args):
            counts["launches"] += 1
            arguments = (*grid, *block, _raw(args), settings.backwards)
            cuda_on_cpu.launch(self.code, self.options, name, *arguments)

        return launch


class csr_matrix:
    format = "csr"

    def __init__(self, matrix):
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.data, self.indices, self.indptr = map(
            asarray, (matrix.data, matrix.indices, matrix.indptr)
        )

    def get(self):
        parts = (self.data.get(), self.indices.get(), self.indptr.get())
        return scipy.sparse.csr_array(parts, shape=self.shape)


def module(name, **members):
    made = types.ModuleType(name)
    made.__dict__.update(members, __path__=[])
    return made


def _default_rng(seed):
    normal = np.random.default_rng(seed).standard_normal
    return types.SimpleNamespace(standard_normal=_on_device(normal))


def modules():
    """What to put in ``sys.modules``."""
    names = [
        "zeros",
        "ones_like",
        "sum",
        "max",
        "min",
        "abs",
        "sqrt",
        "where",
        "stack",
        "flatnonzero",
        "argsort",
    ]
    runtime = module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: 2,
        memGetInfo=lambda: (settings.free, 16 << 30),
        getDeviceProperties=lambda index: {"name": b"stand-in", "totalGlobalMem": 16 << 30},
    )
    cupy = module(
        "cupy",
        __version__="0",
        **{name: _on_device(getattr(np, name)) for name in names},
        **{item.__name__: item for item in (ndarray, asarray, empty, RawModule)},
        float32=np.float32,
        float64=np.float64,
        reshape=ndarray.reshape,
        is_available=lambda: True,
        cuda=module("cupy.cuda", Device=Device, runtime=runtime),
        random=module("cupy.random", default_rng=_default_rng),
        get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=lambda: 0),
    )
    sparse = module(
        "cupyx.scipy.sparse", csr_matrix=csr_matrix, issparse=lambda a: isinstance(a, csr_matrix)
    )
    return {item.__name__: item for item in (cupy, module("cupyx"), module("cupyx.scipy"), sparse)}


def install(set_module=sys.modules.__setitem__):
    counts.clear()
    settings.backwards, settings.free, settings.largest_allocation = False, 8 << 30, 1 << 40
    forget_backend()
    for name, made in modules().items():
        set_module(name, made)
    return sys.modules["cupy"]


def forget_backend():
    """The backend's modules hold on to whichever ``cupy`` they first imported."""
    for name in [name for name in sys.modules if name.startswith("lstrs_gpu._backends.cuda")]:
        del sys.modules[name]
