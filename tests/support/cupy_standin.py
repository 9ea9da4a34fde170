"""A stand-in for the part of CuPy that the backend uses. Its kernels run on the CPU.

Like CuPy, it refuses to mix with NumPy arrays. It also counts what a GPU would pay for:
launches, copies and fills, waits and bytes. Its memory pools keep what is freed, and can run out.
"""

import contextlib
import operator
import sys
import types
from functools import partial

import numpy as np
import scipy.sparse

from . import cuda_on_cpu
from .cupy_memory import (
    USUAL,
    MemoryPool,
    OutOfMemoryError,
    allocators,
    charge,
    counts,
    held_bytes,
    pools,
    settings,
)

#: The streams that have been entered.
streams = []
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
        if value.device.id != _devices[-1]:
            raise ValueError("The device where the array resides is different from the current one")
        return value.raw
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray")
    return type(value)(map(_raw, value)) if type(value) in (tuple, list) else value


def _on_device(function, launches=1):
    def call(*args, **options):
        counts["launches"] += launches
        with np.errstate(all="ignore"):
            result = ndarray(function(*_raw(args), **options))
        moved = [array.nbytes for array in (*args, result) if isinstance(array, ndarray)]
        counts["bytes"] += launches * sum(moved)
        if launches and result.raw.flags.owndata and all(result.raw is not a for a in _raw(args)):
            charge(result.raw)
        return result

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
        counts["copies"] += 1
        counts["largest_download"] = max(counts["largest_download"], self.size)
        return self.raw.copy()

    def __len__(self):
        return len(self.raw)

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
        counts["bytes"] += 2 * _raw(self)[_raw(key)].nbytes
        _raw(self)[_raw(key)] = _raw(value)

    def fill(self, value):
        self[...] = value

    T = property(_on_device(np.transpose, 0))
    reshape = _on_device(np.ndarray.reshape, 0)
    view = _on_device(np.ndarray.view, 0)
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
        return ndarray(np.array(_raw(value), dtype, order=order or "K", copy=None))
    counts["copies"] += 1
    counts["largest_upload"] = max(counts["largest_upload"], np.size(value))
    return ndarray(charge(np.array(value, dtype, order=order or "K")))


def empty(shape, dtype=float):
    return ndarray(charge(np.full(shape, np.nan, dtype)))


def zeros(shape, dtype=float):
    counts["copies"] += 1
    array = ndarray(charge(np.zeros(shape, dtype)))
    counts["bytes"] += array.nbytes
    return array


def stack(arrays):
    """CuPy uploads a table of the arrays' addresses."""
    counts["copies"] += 1
    return _on_device(np.stack)(arrays)


class Stream:
    @staticmethod
    def from_external(stream):
        version, pointer = stream.__cuda_stream__()
        assert version == 0
        return _entered(streams, pointer)

    def synchronize(self):
        counts["waits"] += 1


@contextlib.contextmanager
def _entered(stack, item):
    stack.append(item)
    try:
        yield
    finally:
        stack.pop()


class RawModule:
    def __init__(self, *, code, options):
        self.code, self.options = code, options

    def get_function(self, name):
        def launch(grid, block, args):
            counts["launches"] += 1
            args = [a if isinstance(a, np.ndarray) and a.dtype.names else _raw(a) for a in args]
            arguments = (*grid, *block, args, settings.backwards, settings.counted)
            counts["bytes"] += cuda_on_cpu.launch(self.code, self.options, name, *arguments)

        return launch


class SparseMatrix:
    """Conversions and products happen on the device, so they download nothing."""

    PARTS = types.MappingProxyType(
        {
            "csr": ("data", "indices", "indptr"),
            "csc": ("data", "indices", "indptr"),
            "coo": ("data", "row", "col"),
            "dia": ("data", "offsets"),
        }
    )

    def __init__(self, layout, matrix):
        if matrix.dtype.kind not in "fc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        matrix = matrix.asformat(layout)
        self.format, self.shape, self.dtype = layout, matrix.shape, matrix.dtype
        for name in self.PARTS[layout]:
            setattr(self, name, ndarray(getattr(matrix, name).copy()))

    def _scipy(self):
        data, *rest = (_raw(getattr(self, name)) for name in self.PARTS[self.format])
        parts = (data, tuple(rest)) if self.format == "coo" else (data, *rest)
        return getattr(scipy.sparse, f"{self.format}_array")(parts, shape=self.shape)

    def get(self):
        self.data.get()
        return getattr(scipy.sparse, f"{self.format}_matrix")(self._scipy(), copy=True)

    def tocsr(self):
        return self if self.format == "csr" else SparseMatrix("csr", self._scipy())

    @property
    def T(self):
        transposed = self._scipy().T
        return SparseMatrix(transposed.format, transposed)

    def __matmul__(self, v):
        return _on_device(self._scipy().__matmul__)(v)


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
        "ones_like",
        "sum",
        "max",
        "min",
        "abs",
        "sqrt",
        "where",
        "flatnonzero",
        "argsort",
        "zeros_like",
        "concatenate",
        "concat",
        "take",
        "arange",
        "searchsorted",
        "maximum",
        "minimum",
        "logical_and",
        "logical_or",
        "logical_not",
        "isfinite",
        "any",
        "all",
        "sign",
        "clip",
        "ones",
    ]
    pools.clear()
    pool = MemoryPool()
    allocators[:] = [pool.malloc]
    runtime = module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: 2,
        deviceGetAttribute=lambda number, device: settings.attributes.get(number, 0),
        memGetInfo=lambda: (settings.free - held_bytes(), 16 << 30),
        getDeviceProperties=lambda index: {
            "name": b"stand-in",
            "totalGlobalMem": 16 << 30,
            "multiProcessorCount": 1,
            "pciBusID": index,
        },
    )
    cupy = module(
        "cupy",
        __version__="0",
        **{name: _on_device(getattr(np, name)) for name in names},
        **{item.__name__: item for item in (ndarray, asarray, empty, zeros, stack, RawModule)},
        float32=np.float32,
        float64=np.float64,
        complex64=np.complex64,
        complex128=np.complex128,
        reshape=ndarray.reshape,
        ascontiguousarray=partial(asarray, order="C"),
        from_dlpack=lambda array: ndarray(np.from_dlpack(array)),
        **{name: _on_device(getattr(np, name), 0) for name in ("real", "imag", "permute_dims")},
        is_available=lambda: True,
        cuda=module(
            "cupy.cuda",
            Device=Device,
            runtime=runtime,
            Stream=Stream,
            get_current_stream=Stream,
            MemoryPool=MemoryPool,
            UnownedMemory=lambda ptr, size, owner, device: types.SimpleNamespace(owner=owner),
            MemoryPointer=lambda memory, offset: types.SimpleNamespace(
                mem=memory, memset_async=lambda value, size: None
            ),
            memory=module("cupy.cuda.memory", OutOfMemoryError=OutOfMemoryError),
            get_allocator=lambda: allocators[-1],
            using_allocator=partial(_entered, allocators),
        ),
        random=module("cupy.random", default_rng=_default_rng),
        get_default_memory_pool=lambda: pool,
    )
    sparse = module(
        "cupyx.scipy.sparse",
        issparse=lambda a: isinstance(a, SparseMatrix),
        **{f"{name}_matrix": partial(SparseMatrix, name) for name in SparseMatrix.PARTS},
    )
    return {item.__name__: item for item in (cupy, module("cupyx"), module("cupyx.scipy"), sparse)}


def install(set_module=sys.modules.__setitem__):
    counts.clear()
    vars(settings).update(USUAL)
    forget_backend()
    for name, made in modules().items():
        set_module(name, made)
    return sys.modules["cupy"]


def forget_backend():
    """The backend's modules hold on to whichever ``cupy`` they first imported."""
    for name in [name for name in sys.modules if name.startswith("lstrs_gpu._backends.cuda")]:
        del sys.modules[name]
