"""MATLAB files of version 7.3, and other HDF5 files, read in pieces."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.stored_arrays import Numbers, squeezed
from streampac.sources.files.structs import MATLAB_OBJECTS, read_structs

_MOST_ITEMS = 200_000
"""Larger cell arrays and texts hold neither labels, events nor a recording."""
_DEEPEST = 8
_CHUNK_CACHE_BYTES = 2**24


class _Matrix:
    """A dataset seen without its axes of length 1, and with two axes at least."""

    def __init__(self, dataset: Any) -> None:
        _check_filters(dataset)
        shape = squeezed(dataset.shape)
        self.shape = (*shape, 1, 1)[: max(2, len(shape))]
        self._dataset = dataset

    def __getitem__(self, where: tuple[slice, ...]) -> Any:
        parts = iter(where)
        values = self._dataset[tuple(0 if n == 1 else next(parts) for n in self._dataset.shape)]
        return np.reshape(values, (-1, 1)) if self.shape[1] == 1 else values


def read_hdf5(request: Request) -> Contents:
    file = h5py.File(request.path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    request.resources.enter_context(file)
    variables = dict(_flattened("", file, 0))
    if "#subsystem#" in file and not any(
        isinstance(v, Numbers) and v.shape for v in variables.values()
    ):
        raise StreampacError(MATLAB_OBJECTS)
    return read_structs(request, variables)


def _check_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise StreampacError(
                f"Its compression ({name.decode(errors='replace') or code}) is not supported. "
                "Save it again with gzip, as `h5repack -f GZIP=4` does."
            )


def _flattened(name: str, node: Any, depth: int) -> Iterator[tuple[str, Numbers | list[str]]]:
    """The arrays and texts within groups and cells, under MATLAB's names for them."""
    if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs:
        return
    prefix = f"{name}." if name else ""
    for key, value in node.attrs.items():
        if (
            not key.startswith("MATLAB_")
            and np.size(value) == 1
            and np.asarray(value).dtype.kind in "fiu"
        ):
            yield prefix + key, Numbers((), partial(np.reshape, value, (1, 1)))
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _flattened(prefix + key, node[key], depth + 1)
    elif isinstance(node, h5py.Dataset) and node.size and not node.attrs.get("MATLAB_empty"):
        yield from _dataset(name, node, depth)


def _dataset(name: str, dataset: Any, depth: int) -> Iterator[tuple[str, Numbers | list[str]]]:
    is_char = dataset.attrs.get("MATLAB_class") in (b"char", "char")
    if dataset.dtype.kind in "fiub" and not is_char:
        is_matlab = dataset.file.userblock_size > 0 or "MATLAB_class" in dataset.attrs
        yield name, Numbers(dataset.shape, partial(_Matrix, dataset), is_matlab)
    elif dataset.size > _MOST_ITEMS:
        return
    elif is_char:
        yield name, ["".join(map(chr, row)) for row in np.atleast_2d(dataset[()].T)]
    elif h5py.check_string_dtype(dataset.dtype):
        yield name, np.ravel(dataset.asstr(errors="replace")[()]).tolist()
    elif h5py.check_ref_dtype(dataset.dtype):
        cells = {
            key: value
            for number, reference in enumerate(np.ravel(dataset[()]), 1)
            for key, value in _flattened(f"{name}{{{number}}}", dataset.file[reference], depth + 1)
        }
        texts = [text for value in cells.values() if isinstance(value, list) for text in value]
        yield from [(name, texts)] if len(texts) == dataset.size else cells.items()
