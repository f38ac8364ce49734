"""NumPy's .npy and .npz. Only headers and plain numbers are read, so nothing is ever unpickled."""

import math
import os
import shutil
import zipfile
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.arrays.signals import read_variables
from streampac.sources.files.arrays.variables import Numbers, has_array, squeezed
from streampac.sources.files.contract import Contents, Request
from streampac.sources.files.storage import DiskMatrix, spool

_REAL_KINDS = "fiub"
_MOST_TEXT_BYTES = 2**22


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]

    @property
    def axes(self) -> tuple[int, ...]:
        """As stored."""
        return self.shape[::-1] if self.fortran_order else self.shape

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_npy(request: Request) -> Contents:
    file = request.resources.enter_context(request.path.open("rb"))
    header = _header(file)
    if header.dtype.kind not in _REAL_KINDS:
        what = "Python objects, which are never unpickled" if header.dtype.hasobject else None
        raise StreampacError(
            f"It holds {what or f'values of type {header.dtype}'}. "
            "Save the samples as one array of real numbers."
        )
    array = Numbers(header.axes, partial(_matrix, file), header.fortran_order)
    return read_variables(request, {"data": array})


def read_npz(request: Request) -> Contents:
    archive = request.resources.enter_context(zipfile.ZipFile(request.path))

    @cache
    def unpack(member: str) -> Any:
        file = spool(request.resources)
        with archive.open(member) as packed:
            shutil.copyfileobj(packed, file)
        return _matrix(file)

    variables: dict[str, Numbers | list[str]] = {}
    pickled = False
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        name = member.removesuffix(".npy")
        with archive.open(member) as packed:
            header = _header(packed)
            pickled |= header.dtype.hasobject
            if header.dtype.kind in _REAL_KINDS:
                variables[name] = Numbers(
                    header.axes, partial(unpack, member), header.fortran_order
                )
            elif header.dtype.kind in "US" and 0 < header.n_bytes <= _MOST_TEXT_BYTES:
                texts = np.frombuffer(packed.read(header.n_bytes), header.dtype).tolist()
                variables[name] = [
                    text.decode(errors="replace") if isinstance(text, bytes) else text
                    for text in texts
                ]
    if pickled and not has_array(variables):
        raise StreampacError(
            "It holds Python objects, which are never unpickled. "
            "Save the samples as one array of real numbers."
        )
    return read_variables(request, variables)


def _header(file: IO[bytes]) -> _Header:
    file.seek(0)
    formats: Any = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    return _Header(*(formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(file))


def _matrix(file: IO[bytes]) -> Any:
    header = _header(file)
    offset = file.tell()
    stored_bytes = file.seek(0, os.SEEK_END) - offset
    if stored_bytes < header.n_bytes:
        raise StreampacError(
            f"It is cut short: {stored_bytes:,} of {header.n_bytes:,} bytes of samples are there. "
            "Copy or export the file again."
        )
    shape = squeezed(header.axes)
    if len(shape) == 3:
        return np.memmap(file, header.dtype, "r", offset, shape)
    rows, columns = (*shape, 1, 1)[:2]
    return DiskMatrix(file, offset, (rows, columns), header.dtype)
