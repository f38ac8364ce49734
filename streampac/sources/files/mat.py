"""MATLAB files up to version 7, which SciPy can only load a whole variable at a time."""

from collections.abc import Iterator
from functools import cache, partial
from typing import IO, Any

import numpy as np
import scipy.io

from streampac.errors import StreampacError
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.stored_arrays import Numbers
from streampac.sources.files.structs import MATLAB_OBJECTS, read_structs

_CONTAINERS = ("struct", "cell", "char")
_OCTAVE_TEXT = b"# Created by Octave"
_OBJECTS_WORKSPACE = "__function_workspace__"
_NUMERIC = ("double", "single", "int", "uint", "logical")


def read_mat(request: Request) -> Contents:
    file = request.resources.enter_context(request.path.open("rb"))
    if file.read(len(_OCTAVE_TEXT)) == _OCTAVE_TEXT:
        raise StreampacError(
            "It is in Octave's text format, which is not supported. Save it with -v7."
        )
    file.seek(0)
    if scipy.io.matlab.matfile_version(file)[0] >= 2:
        from streampac.sources.files.hdf5 import read_hdf5

        return read_hdf5(request)

    @cache
    def load(name: str) -> Any:
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[name], simplify_cells=True)[name]

    variables: dict[str, Numbers | list[str]] = {}
    listed = _listed(file)
    for name, shape, kind in listed:
        if kind in _CONTAINERS:
            variables.update(_flattened(name, load(name)))
        elif kind.startswith(_NUMERIC) and name != _OBJECTS_WORKSPACE:
            variables[name] = Numbers(shape, partial(lambda n: _real(load(n)), name))
    has_objects = any(name == _OBJECTS_WORKSPACE for name, _, _ in listed)
    if has_objects and not any(isinstance(v, Numbers) and v.shape for v in variables.values()):
        raise StreampacError(MATLAB_OBJECTS)
    return read_structs(request, variables)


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


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Numbers | list[str]]]:
    """The arrays and texts within structs and cells, under MATLAB's names for them."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}", inner)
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
            yield from _flattened(f"{name}.{field}", _cell([item.get(field) for item in items]))
    elif array.ndim:
        for number, item in enumerate(items, 1):
            yield from _flattened(f"{name}{{{number}}}", item)


def _cell(items: list[Any]) -> Any:
    return np.fromiter(items, dtype=object)
