"""How kernels are compiled, and where the machine code is kept between runs."""

from __future__ import annotations

import gc
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
_config: Any = numba.config  # its stubs lack these settings
_njit: Any = numba.njit
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_HERE = Path(__file__).parent
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract", "nsz", "arcp"}}


class _CollectSeldom(event.Listener):
    """Compiling and loading kernels make millions of objects that last, which Python would search again and again."""

    def __init__(self) -> None:
        self._before: list[tuple[int, ...]] = []  # the events nest

    def on_start(self, _: object) -> None:
        self._before.append(gc.get_threshold())
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    def on_end(self, _: object) -> None:
        if self._before:
            gc.set_threshold(*self._before.pop())


event.register("numba:compiler_lock", _CollectSeldom())


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folder() -> Path | None:
    """The first place that can be written, or None. All ranks share it, since numba replaces its files whole.

    numba notices a change to a function's own file only. A digest of all kernels in the name covers their callers.
    """
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))).hexdigest()[:12]
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "dgda"  # noqa: PTH111
    places = [_HERE / "__pycache__", users]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.insert(0, Path(chosen))
    folders = (place / f"kernels-{digest}" for place in places)
    return next((folder for folder in folders if _is_writable(folder)), None)


def is_cached(kernel: Callable[..., Any]) -> bool:
    """Whether calling this kernel will find its machine code ready."""
    if cast(Any, kernel).signatures:
        return True
    folder = cache_folder()
    return folder is not None and any(folder.glob(f"*/*.{kernel.__name__}-*.nbi"))


def compiled(function: Function) -> Function:
    """A kernel that Python calls. It is compiled on first use; division by zero gives infinity, as in NumPy."""
    folder, before = cache_folder(), _config.CACHE_DIR
    _config.CACHE_DIR = str(folder or "")
    try:
        return cast(Function, _njit(cache=folder is not None, **_OPTIONS)(function))
    finally:
        _config.CACHE_DIR = before


def allocating(function: Function) -> Function:
    """A function that only kernels call. Without a wrapper for Python it compiles in half the time."""
    return cast(Function, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A large function with one caller, which takes it in. On its own, all below it would be compiled twice."""
    return cast(Function, _njit(inline="always", **_OPTIONS)(function))


def inner(function: Function) -> Function:
    """A function that only kernels call and that makes no array. It counts no references, which is slow in a loop."""
    return cast(Function, _njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


@inner
def dot(a: complex, b: complex) -> float:
    """P + jQ as a vector of two: its scalar product with a pair of prices, or with an impedance."""
    return a.real * b.real + a.imag * b.imag
