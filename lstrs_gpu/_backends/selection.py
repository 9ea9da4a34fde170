"""Which backend the user asked for, and where they said so."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

NAMES = ("numpy", "cupy", "auto")
VARIABLE = "LSTRS_GPU_BACKEND"
CONFIG_VARIABLE = "LSTRS_GPU_CONFIG"
CONFIG_FILE = "lstrs-gpu.toml"
CONFIG_VERSION = 1

_in_force: ContextVar[str | None] = ContextVar("lstrs_gpu_backend", default=None)


class BackendError(RuntimeError):
    """A backend was asked for by name, and cannot run.

    A solve never falls back to the CPU in silence. The message says what is missing.

    Examples
    --------
    >>> import lstrs_gpu
    >>> try:
    ...     result = lstrs_gpu.solve([[1.0]], [1.0], 0.5, backend="cupy")
    ... except lstrs_gpu.BackendError:
    ...     result = lstrs_gpu.solve([[1.0]], [1.0], 0.5, backend="numpy")
    >>> result.success
    True
    """


@dataclass(frozen=True)
class Choice:
    #: One of NAMES, or None to follow the data.
    name: str | None
    origin: str


def _checked(name: object, origin: str) -> Choice:
    if not isinstance(name, str) or name.strip().lower() not in NAMES:
        raise ValueError(f"unknown backend {name!r} in {origin}: choose one of {', '.join(NAMES)}")
    return Choice(name.strip().lower(), origin)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the solves in a ``with`` block on one backend.

    The choice belongs to the current thread or task. Only a solve's ``backend=`` overrides it.

    Parameters
    ----------
    name : {"numpy", "cupy", "auto"}
        ``"auto"`` takes the GPU if there is one, and otherwise the CPU.

    Returns
    -------
    context manager
        It restores the earlier choice at the end of the block.

    Raises
    ------
    ValueError
        If the name is unknown.

    Examples
    --------
    >>> from lstrs_gpu import solve, use_backend
    >>> with use_backend("numpy"):
    ...     solve([[1.0]], [1.0], 0.5).backend
    'numpy'
    """
    token = _in_force.set(_checked(name, "use_backend").name)
    try:
        yield
    finally:
        _in_force.reset(token)


def choose(argument: str | None = None) -> Choice:
    if argument is not None:
        return _checked(argument, "the backend argument")
    if (name := _in_force.get()) is not None:
        return Choice(name, "use_backend")
    if name := os.environ.get(VARIABLE):
        return _checked(name, VARIABLE)
    named = os.environ.get(CONFIG_VARIABLE)
    if named or os.access(CONFIG_FILE, os.F_OK):
        path = named or CONFIG_FILE
        settings = _read_config(path)
        if "backend" in settings:
            return _checked(settings["backend"], path)
    return Choice(None, "the data")


def _read_config(path: str) -> dict[str, object]:
    import tomllib

    try:
        with open(path, "rb") as file:
            raw = file.read()
        wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        settings = tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except (OSError, ValueError) as error:
        origin = f" (named by {CONFIG_VARIABLE})" if path != CONFIG_FILE else ""
        raise ValueError(f"cannot read the configuration {path}{origin}: {error}") from error
    if settings.get("version", CONFIG_VERSION) != CONFIG_VERSION:
        raise ValueError(f"{path} has version {settings['version']!r}; upgrade lstrs-gpu")
    if unknown := sorted(settings.keys() - {"backend", "version"}):
        raise ValueError(f"unknown setting {unknown[0]!r} in {path}: the one setting is 'backend'")
    return settings


def gpu_obstacle() -> str | None:
    """Why CuPy cannot run here, or None if it can."""
    install = "the extra 'cuda12' or 'cuda13' (in a clone, pip install \".[cuda13]\")"
    try:
        cupy = importlib.import_module("cupy")
    except ImportError:
        return f"CuPy is not installed; install {install}"
    try:
        if cupy.is_available():
            return None
    except RuntimeError as error:
        return f"CuPy cannot start ({error}); install an NVIDIA driver that suits {install}"
    return f"CuPy finds no GPU; install an NVIDIA driver that suits {install}"


def library_for(choice: Choice, of_data: str, movable: bool) -> str:
    """The array library to run on. An operator that is only code cannot be moved."""
    if choice.name is None or choice.name == of_data or (choice.name == "auto" and not movable):
        return of_data
    if choice.name == "auto":
        return "numpy" if gpu_obstacle() else "cupy"
    if choice.name == "cupy" and (obstacle := gpu_obstacle()):
        raise BackendError(f"backend 'cupy' (from {choice.origin}) cannot run: {obstacle}")
    if not movable:
        raise TypeError(
            f"backend {choice.name!r} (from {choice.origin}) cannot move an operator that is a "
            f"function or an object: write it for {choice.name} arrays and pass {choice.name} "
            "data, or pass a matrix or a Stencil"
        )
    return choice.name
