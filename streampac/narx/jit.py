"""How kernels are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from streampac.narx.cache import KernelCache

_log = logging.getLogger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why a first run is slow. Loading a kernel from the cache is no compilation."""

    _is_given = False

    def on_start(self, started: Any) -> None:
        module = str(started.data["dispatcher"].py_func.__module__)
        if module.startswith("streampac.") and not self._is_given:
            self._is_given = True
            _log.info("Compiling the analysis for this machine. Later starts will be quick.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, cached wherever a writable folder exists."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder can be written.
        dispatcher._cache = KernelCache(function)
    return cast(_Function, dispatcher)


def kernel_part(function: _Function) -> _Function:
    """A function that only kernels call, and that neither allocates nor returns an array.

    It compiles sooner than a kernel, and is cheaper to call: it counts no references.
    """
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS)(function))


def inlined_part(function: _Function) -> _Function:
    """A `kernel_part` for a hot loop: a call would copy out every array in its named tuples."""
    return cast(_Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))
