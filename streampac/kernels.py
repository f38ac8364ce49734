"""How kernels are compiled and kept on disk, and the loops over vectors that they share.

A faulty cache only costs a compilation. The loops compile far sooner than NumPy's own forms.
"""

import functools
import hashlib
import logging
import math
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable
from numpy.typing import NDArray

_log = logging.getLogger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_IMPORT = re.compile(r"^from streampac([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PACKAGE = Path(__file__).parent
_VECTOR_STEP = 32
"""The compiler's vector loops take up to this many numbers a step, and are slow on a remainder."""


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


@functools.cache
def sources_digest(file: Path) -> str:
    """A hash of a kernel's file, and of every file that it may take kernels or constants from."""
    sources, waiting = {file: file.read_bytes()}, [file]
    while waiting:
        for path in _imported_files(waiting.pop()) - sources.keys():
            sources[path] = path.read_bytes()
            if b"streampac.kernels import" in sources[path]:
                waiting.append(path)
    return hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()


def _imported_files(file: Path) -> set[Path]:
    paths = set()
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        home = _PACKAGE.joinpath(*module.split("."))
        paths |= {home, *(home / name for name in re.findall(r"\w+", names))}
    return {module for path in paths if (module := path.with_suffix(".py")).is_file()}


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Damaged machine code would crash the process, so each entry carries a checksum.

    It covers the sources and the key too: a full disk can leave a new index beside old code.
    """

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        super().save(key, (self._checksum(key, code), code))

    def load(self, key: Any) -> Any:
        checksum, code = super().load(key) or (None, b"")
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def _checksum(self, key: Any, code: bytes) -> str:
        return hashlib.sha256(f"{self._source_stamp}{key}".encode() + code).hexdigest()


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's own cache looks at the kernel's file alone, and raises if it is damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = sources_digest(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@kernel_part
def copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    for row in range(target.size):
        target[row] = source[row]


@kernel_part
def sum_of(values: NDArray[Any]) -> Any:
    total = 0.0
    for row in range(values.size):
        total += values[row]
    return total


@kernel_part
def dot(first: NDArray[Any], second: NDArray[Any]) -> float:
    total = 0.0
    for row in range(first.size):
        total += first[row] * second[row]
    return total


@kernel_part
def subtract(values: NDArray[Any], share: complex, other: NDArray[Any]) -> None:
    for row in range(values.size):
        values[row] -= share * other[row]


@kernel_part
def squared(value: complex) -> float:
    """The squared magnitude."""
    return value.real**2 + value.imag**2


@kernel_part
def magnitude(value: complex) -> float:
    """`abs` takes ten times as long, to guard against overflow."""
    return math.sqrt(value.real**2 + value.imag**2)


@kernel_part
def energy(values: NDArray[Any]) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k].real ** 2 + values[k].imag ** 2
    return total


@kernel_part
def inner(first: NDArray[Any], second: NDArray[Any]) -> complex:
    """The sum of `first` times the conjugate of `second`."""
    real = imag = 0.0
    for k in range(len(first)):
        real += first[k].real * second[k].real + first[k].imag * second[k].imag
        imag += first[k].imag * second[k].real - first[k].real * second[k].imag
    return complex(real, imag)


@kernel_part
def padded(length: int) -> int:
    """The next length at which a loop over real numbers runs at full speed."""
    return length + -length % _VECTOR_STEP
