"""What a caller may say about the compilation of CPU kernels. It imports Numba only if it must."""

from contextvars import ContextVar

#: Set to false for a solve that should end sooner than a compiler would.
may_compile = ContextVar("lstrs_gpu_may_compile", default=True)


def is_allowed() -> bool:
    """Not with NUMBA_DISABLE_JIT: the kernels use intrinsics, which Python cannot run."""
    if not may_compile.get():
        return False
    import numba

    return not numba.config.DISABLE_JIT
