"""MATLAB's files, and other HDF5.

Version 7.3 is HDF5, and is read in pieces. Of older versions, SciPy loads a whole variable.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from streampac.errors import StreampacError
from streampac.sources.files.arrays.matlab_exports import read_export
from streampac.sources.files.arrays.variables import (
    Numbers,
    Variable,
    Variables,
    has_array,
    read_variables,
    squeezed,
)
from streampac.sources.files.contract import Contents, Request
from streampac.sources.files.storage import first_bytes, require

_CONTAINERS = ("struct", "cell", "char")
_OBJECTS_WORKSPACE = "__function_workspace__"
_NUMERIC = ("double", "single", "int", "uint", "logical")
_MOST_ITEMS = 200_000
"""Larger cell arrays and texts hold neither labels, events nor a recording."""
_DEEPEST = 8
_CHUNK_CACHE_BYTES = 2**24


def read_fdt(request: Request) -> Contents:
    """EEGLAB's samples, through the .set that describes them."""
    header = request.path.with_suffix(".SET" if request.path.suffix.isupper() else ".set")
    return read_mat(replace(request, path=require(header)))


def read_mat(request: Request) -> Contents:
    if first_bytes(request.path).startswith(b"# Created by Octave"):
        raise StreampacError(
            "It is in Octave's text format, which is not supported. Save it with -v7."
        )
    file = request.resources.enter_context(request.path.open("rb"))
    if scipy.io.matlab.matfile_version(file)[0] >= 2:
        return read_hdf5(request)

    @cache
    def load(name: str) -> Any:
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[name], simplify_cells=True)[name]

    variables: dict[str, Variable] = {}
    listed = _listed(file)
    for name, shape, kind in listed:
        if kind in _CONTAINERS:
            variables.update(_struct_variables(name, load(name)))
        elif kind.startswith(_NUMERIC) and name != _OBJECTS_WORKSPACE:
            variables[name] = Numbers(shape, partial(lambda n: _real(load(n)), name))
    has_objects = any(name == _OBJECTS_WORKSPACE for name, _, _ in listed)
    return _read(request, variables, has_objects=has_objects)


def _read(request: Request, variables: Variables, *, has_objects: bool) -> Contents:
    if has_objects and not has_array(variables):
        raise StreampacError(
            "It holds MATLAB objects, such as a table or a timeseries, which only MATLAB can read. "
            "Save the samples as a plain array, as from table2array."
        )
    return read_export(request, variables) or read_variables(request, variables)


def _listed(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    try:
        return list(scipy.io.whosmat(file))
    except TypeError:  # It cannot list a file that holds an object, but can load the rest.
        file.seek(0)
        loaded = scipy.io.loadmat(file).items()
        return [
            (name, value.shape, "double" if value.dtype.kind in "fiub" else "struct")
            for name, value in loaded
            if isinstance(value, np.ndarray) and not isinstance(value, scipy.io.matlab.MatlabOpaque)
        ]


def _real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise StreampacError("Its samples are complex. Save them as real numbers.")
    return np.atleast_2d(value)


def _struct_variables(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays and texts within structs and cells, under MATLAB's names for them."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _struct_variables(f"{name}.{field}", inner)
        return
    array = np.array(value, dtype=object) if isinstance(value, list) else np.asarray(value)
    if array.dtype.kind in "fiub":
        yield name, Numbers(array.shape, partial(_real, array))
        return
    items = array.ravel().tolist() if array.dtype.kind in "UO" else []
    if all(isinstance(item, str) for item in items):
        yield name, items
    elif all(isinstance(item, dict) for item in items):
        for field in items[0]:
            cell = np.fromiter((item.get(field) for item in items), object)
            yield from _struct_variables(f"{name}.{field}", cell)
    elif array.ndim:
        for number, item in enumerate(items, 1):
            yield from _struct_variables(f"{name}{{{number}}}", item)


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
    variables = dict(_hdf5_variables("", file, 0))
    return _read(request, variables, has_objects="#subsystem#" in file)


def _check_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise StreampacError(
                f"Its compression ({name.decode(errors='replace') or code}) is not supported. "
                "Save it again with gzip, as `h5repack -f GZIP=4` does."
            )


def _hdf5_variables(name: str, node: Any, depth: int) -> Iterator[tuple[str, Variable]]:
    """The arrays and texts within groups and cells, under MATLAB's names for them."""
    if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs:
        return
    prefix = f"{name}." if name else ""
    for key, value in node.attrs.items():
        is_number = np.size(value) == 1 and np.asarray(value).dtype.kind in "fiu"
        if is_number and not key.startswith("MATLAB_"):
            yield prefix + key, Numbers((), partial(np.reshape, value, (1, 1)))
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5_variables(prefix + key, node[key], depth + 1)
    elif isinstance(node, h5py.Dataset) and node.size and not node.attrs.get("MATLAB_empty"):
        yield from _dataset(name, node, depth)


def _dataset(name: str, dataset: Any, depth: int) -> Iterator[tuple[str, Variable]]:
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
        cells: dict[str, Variable] = {}
        for number, reference in enumerate(np.ravel(dataset[()]), 1):
            cells.update(_hdf5_variables(f"{name}{{{number}}}", dataset.file[reference], depth + 1))
        texts = [text for value in cells.values() if isinstance(value, list) for text in value]
        yield from [(name, texts)] if len(texts) == dataset.size else cells.items()
