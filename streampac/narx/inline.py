"""Kernel parts that are compiled into their callers."""

from typing import cast

from numba.extending import register_jitable

from streampac.narx.jit import _OPTIONS, _Function


def inlined_part(function: _Function) -> _Function:
    """A `kernel_part` for a hot loop: a call would copy out every array in its named tuples."""
    return cast(_Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))
