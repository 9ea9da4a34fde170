"""What a caller may say about the compilation of CPU kernels, without importing Numba."""

from collections.abc import Callable
from contextvars import ContextVar

#: Set to false for a solve that should end sooner than a compiler would.
may_compile = ContextVar("lstrs_gpu_may_compile", default=True)
#: Each is called before a kernel is compiled.
listeners: list[Callable[[], None]] = []
