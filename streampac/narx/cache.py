"""Compiled kernels on disk. Whatever is wrong with the cache only costs a compilation."""

import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_IMPORT = re.compile(r"^from streampac\.([\w.]+) import", re.MULTILINE)


@functools.cache
def sources_digest() -> str:
    """Of every file that defines a kernel, and of those that they may take constants from."""
    package = Path(__file__).parents[1]
    files = {path for path in package.rglob("*.py") if b"\n@kernel" in path.read_bytes()}
    imports = {name for path in files for name in _IMPORT.findall(path.read_text("utf-8"))}
    files |= {package.joinpath(*name.split(".")).with_suffix(".py") for name in imports}
    sources = b"".join(path.read_bytes() for path in sorted(files) if path.is_file())
    return hashlib.sha256(sources).hexdigest()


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
        self._cache_file = _CheckedFiles(
            self.cache_path, self._impl.filename_base, sources_digest()
        )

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
