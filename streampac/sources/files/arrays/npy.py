"""NumPy's .npy and .npz. Only headers and plain numbers are read, so nothing is ever unpickled."""

import math
import os
import shutil
import zipfile
from functools import cache, partial
from typing import IO, Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.arrays.variables import Numbers, has_array, read_variables, squeezed
from streampac.sources.files.contract import Contents, Request
from streampac.sources.files.storage import DiskMatrix, spool
from streampac.text import decode

_REAL_KINDS = "fiub"
_MOST_TEXT_BYTES = 2**22


def read_npy(request: Request) -> Contents:
    file = request.resources.enter_context(request.path.open("rb"))
    axes, is_reversed, dtype = _header(file)
    if dtype.kind not in _REAL_KINDS:
        raise _not_real(dtype)
    return read_variables(request, {"data": Numbers(axes, partial(_matrix, file), is_reversed)})


def read_npz(request: Request) -> Contents:
    archive = request.resources.enter_context(zipfile.ZipFile(request.path))

    @cache
    def unpack(member: str) -> Any:
        file = spool(request.resources)
        with archive.open(member) as packed:
            shutil.copyfileobj(packed, file)
        return _matrix(file)

    variables: dict[str, Numbers | list[str]] = {}
    pickled = None
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        name = member.removesuffix(".npy")
        with archive.open(member) as packed:
            axes, is_reversed, dtype = _header(packed)
            if dtype.hasobject:
                pickled = _not_real(dtype)
            elif dtype.kind in _REAL_KINDS:
                variables[name] = Numbers(axes, partial(unpack, member), is_reversed)
            elif dtype.kind in "US" and 0 < math.prod(axes) * dtype.itemsize <= _MOST_TEXT_BYTES:
                texts = np.frombuffer(packed.read(math.prod(axes) * dtype.itemsize), dtype).tolist()
                variables[name] = [decode(x) if isinstance(x, bytes) else x for x in texts]
    if pickled and not has_array(variables):
        raise pickled
    return read_variables(request, variables)


def _not_real(dtype: np.dtype[Any]) -> StreampacError:
    what = "Python objects, which are never unpickled" if dtype.hasobject else None
    return StreampacError(
        f"It holds {what or f'values of type {dtype}'}. "
        "Save the samples as one array of real numbers."
    )


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The axes as stored, whether NumPy shows them in the opposite order, and the values' type."""
    file.seek(0)
    npy: Any = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, is_fortran, dtype = read(file)
    return shape[::-1] if is_fortran else shape, is_fortran, dtype


def _matrix(file: IO[bytes]) -> Any:
    axes, _, dtype = _header(file)
    offset, n_bytes = file.tell(), math.prod(axes) * dtype.itemsize
    stored_bytes = file.seek(0, os.SEEK_END) - offset
    if stored_bytes < n_bytes:
        raise StreampacError(
            f"It is cut short: {stored_bytes:,} of {n_bytes:,} bytes of samples are there. "
            "Copy or export the file again."
        )
    shape = squeezed(axes)
    if len(shape) == 3:
        return np.memmap(file, dtype, "r", offset, shape)
    rows, columns = (*shape, 1, 1)[:2]
    return DiskMatrix(file, offset, (rows, columns), dtype)
