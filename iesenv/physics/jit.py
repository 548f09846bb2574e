"""How the physics is compiled, and cached without ever going stale.

Numba keys its cache on the file of the cached function alone, so it would keep serving old machine code after
a callee in another file had changed. Here the key holds a digest of the sources of the whole package.
"""

import hashlib
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one element of a structured array, read and written by attribute in compiled code

# Without the runtime there is no reference counting, and no way to allocate. Division by zero gives inf, and
# "contract" allows fused multiply-add only: infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
# A literal argument gets a specialisation of its own, so large kernels are passed this in place of False.
NO: Any = np.False_
_njit: Any = numba.njit  # Its type hints leave out the options that save compile time.


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled code calls.

    LLVM inlines it, so its arguments cost nothing.
    """
    return _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **OPTIONS)(function)


def shared(function: Function) -> Function:
    """A kernel that is large, and called from several places or seldom. It stays a function of its own."""
    return _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A kernel pasted into its one caller before compiling, so that the code beneath is optimised once."""
    return _njit(inline="always", **OPTIONS)(function)


def entry(function: Function) -> Function:
    """Compile a function that Python calls.

    It releases the GIL, and is cached wherever there is room to write.
    """
    return _cached(function, OPTIONS)


def allocating(function: Function) -> Function:
    """A function that only compiled code calls, and that makes arrays. The step has none."""
    return _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS | {"_nrt": True})(function)


def allocating_entry(function: Function) -> Function:
    """An `entry` that makes arrays."""
    return _cached(function, OPTIONS | {"_nrt": True})


def _cached(function: Function, options: dict[str, Any]) -> Function:
    home = Path(function.__code__.co_filename).parent
    function.__qualname__ += "_" + _digest(Path(__file__).parent, home)
    dispatcher = _njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    try:
        dispatcher._cache = _OptionalCache(function)  # as `cache=True` would, with Numba's own class
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        dispatcher._cache = _NoCache()
    return dispatcher


class _OptionalCache(FunctionCache):
    """Numba's cache, but that a full disk or an unreadable file does not stop the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            with suppress(OSError):
                self.flush()  # The index is written first, and must not point to a file of older code.
            _warn_uncached(error.strerror or str(error))


class _NoCache(NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _warn_uncached("No cache folder can be written")


@cache
def _warn_uncached(reason: str) -> None:
    """Once for each reason."""
    message = f"The compiled code could not be cached, so the next run compiles it again. {reason}."
    warnings.warn(f"{message} NUMBA_CACHE_DIR can name another folder.", stacklevel=2)


@cache
def _digest(*folders: Path) -> str:
    """A hash of every source file in these folders that holds compiled code or the layout of its data."""
    digest = hashlib.sha256()
    for path in sorted({path for folder in folders for path in folder.glob("*.py")}):
        source = path.read_bytes()
        if b"physics.jit import" in source or b"np.dtype(" in source:
            digest.update(source)
    return digest.hexdigest()[:12]


def is_compiled() -> bool:
    """Whether the step is in memory or in the cache, so that a simulation will not have to wait for it."""
    from iesenv.physics.step import advance

    dispatcher: Any = advance
    folder = dispatcher.stats.cache_path
    pattern = f"*{dispatcher.py_func.__qualname__}*.py{sys.version_info.major}{sys.version_info.minor}*.nbc"
    return bool(dispatcher.signatures or (folder and any(Path(folder).glob(pattern))))
