"""Calling other people's readers: their absence, their errors, and what they print.

Standard output carries the JSON, so whatever a library prints must go to standard error.
"""

import ctypes
import importlib
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from streampac.errors import StreampacError

_STDOUT, _STDERR = 1, 2
_C_LIBRARY = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every error. Libraries meet a damaged file with any kind of exception."""
    try:
        yield
    except StreampacError as error:
        raise StreampacError(f"{path.name}: {error}") from error
    except MemoryError as error:
        raise StreampacError(
            f"{path.name} does not fit in memory. Save it as .npy or EDF, which are read in pieces."
        ) from error
    except ImportError as error:
        raise StreampacError(
            f"Reading {path.name} needs a package that is missing or broken ({_cause(error)}). "
            "Install it with pip."
        ) from error
    except NotImplementedError as error:
        raise StreampacError(
            f"{path.name} is in a form of its format that is not supported ({_cause(error)}). "
            "Export it in another, such as EDF."
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise StreampacError(f"Cannot read {path}: {error.strerror}.") from error
        raise StreampacError(
            f"{path.name} is damaged, or is not what its extension says ({_cause(error)}). "
            "Check the extension, or copy or export the file again."
        ) from error


def _cause(error: Exception) -> str:
    """The message's first line, or the error within it where a library quotes a traceback."""
    text = str(error).strip()
    quoted = re.findall(r"^\w+Error: (.+)", text, re.MULTILINE) if 'File "' in text else []
    return (quoted[-1] if quoted else text).partition("\n")[0][:200] or type(error).__name__


def library(module: str) -> Any:
    """A module that comes with the extra `ephys`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StreampacError(
            f"Reading it needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            'Install the extra: pip install "streampac[ephys]".'
        ) from error


class _Diversion:
    """A process has one standard output: the first thread in diverts it, the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with suppress(OSError):  # A process can be started without these descriptors.
                    self._divert_descriptor()
                self._undo.enter_context(redirect_stdout(sys.stderr))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _divert_descriptor(self) -> None:
        _flush()
        saved = os.dup(_STDOUT)
        self._undo.callback(os.close, saved)
        self._undo.callback(os.dup2, saved, _STDOUT)
        self._undo.callback(_flush)
        os.dup2(_STDERR, _STDOUT)


prints_to_stderr = _Diversion()
"""Within it, whatever Python or C prints goes to standard error."""


def _flush() -> None:
    """Buffered text goes to wherever the descriptor points when it is flushed."""
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        with suppress(OSError, ValueError):
            stream.flush()
    _C_LIBRARY.fflush(None)
