"""A file's named arrays and texts, whatever holds them: NumPy, MATLAB or HDF5."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.contract import Piece, Read


@dataclass(frozen=True)
class Numbers:
    """A real array that is read on demand."""

    axes: tuple[int, ...]
    """Their lengths, as stored."""
    load: Callable[[], Any]
    """Gives something that takes a slice for each axis of `shape`, and has two axes at least."""
    is_reversed: bool = False
    """Whether the program that saved it shows the axes in the opposite order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return squeezed(self.axes)

    @property
    def length(self) -> int:
        """The longest axis, which is time."""
        return max(self.shape, default=1)

    @property
    def width(self) -> int:
        return min(self.shape) if len(self.shape) > 1 else 1

    def reader(self) -> Read:
        matrix = self.load()
        if matrix.shape[0] > matrix.shape[1]:
            return lambda start, stop: np.asarray(matrix[start:stop, :], float).T
        return lambda start, stop: np.asarray(matrix[:, start:stop], float)

    def trials(self, time_axis: int, trial_axis: int) -> list[Piece]:
        """For three axes, counted as stored. The remaining one holds the channels."""
        stored = self.load()
        axes = [axis for axis, size in enumerate(self.axes) if size != 1]

        def read(trial: int, start: int, stop: int) -> Floats:
            parts = {time_axis: slice(start, stop), trial_axis: slice(trial, trial + 1)}
            values = np.asarray(stored[tuple(parts.get(axis, slice(None)) for axis in axes)], float)
            return np.moveaxis(values, axes.index(time_axis), -1).reshape(-1, stop - start)

        return [Piece(self.axes[time_axis], partial(read, n)) for n in range(self.axes[trial_axis])]

    def values(self) -> Floats:
        """The first channel, whole."""
        values: Floats = self.reader()(0, self.length)[0]
        return values

    def whole(self) -> Floats:
        """A small vector or matrix, flat, in the order of the rows that its program shows."""
        if 0 in self.axes:
            return np.zeros(0)
        matrix = np.asarray(self.load()[:, :], float)
        return (matrix.T if self.is_reversed else matrix).ravel()


Variables: TypeAlias = Mapping[str, Numbers | list[str]]
"""Arrays and lists of text. A struct's fields are `struct.field`, a cell's items `cell{1}`."""


def has_array(variables: Variables) -> bool:
    """Whether any of them is more than a text or a single number."""
    return any(isinstance(each, Numbers) and each.shape for each in variables.values())


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


@dataclass(frozen=True)
class Struct:
    """The variables whose names begin alike. What is missing reads as empty."""

    variables: Variables
    prefix: str
    """With its dot, or empty for the file itself."""

    def has(self, *fields: str) -> bool:
        names = (self.prefix + field for field in fields)
        return all(name in self.variables or f"{name}{{1}}" in self.variables for name in names)

    def array(self, field: str) -> Numbers | None:
        found = self.variables.get(self.prefix + field)
        return found if isinstance(found, Numbers) and 0 not in found.axes else None

    def numbers(self, field: str) -> Floats:
        return array.whole() if (array := self.array(field)) else np.zeros(0)

    def number(self, field: str, default: float = 0.0) -> float:
        return float(next(iter(self.numbers(field)), default))

    def text(self, field: str) -> str:
        return self.texts(field).get(0, "")

    def cell(self, field: str) -> dict[int, Numbers | list[str]]:
        """The items by their place from 0. What is no cell is its only item."""
        name = self.prefix + field
        if name in self.variables:
            return {0: self.variables[name]}
        numbered = re.compile(rf"{re.escape(name)}\{{(\d+)\}}")
        found = filter(None, map(numbered.fullmatch, self.variables))
        return {int(each[1]) - 1: self.variables[each[0]] for each in found}

    def texts(self, field: str) -> dict[int, str]:
        """By place, from a list of texts or a cell of texts and single numbers."""
        texts: dict[int, str] = {}
        for place, item in self.cell(field).items():
            each = item if isinstance(item, list) else [f"{x:.15g}" for x in item.whole()[:1]]
            texts |= {place + n: text.strip("\0 ") for n, text in enumerate(each)}
        return texts


def structs_with(variables: Variables, first: str, *others: str) -> list[Struct]:
    """Those that have all these fields."""
    ending = re.compile(rf"(.*\.|){first}(\{{1\}})?")
    found = (Struct(variables, m[1]) for m in map(ending.fullmatch, variables) if m)
    return [struct for struct in found if struct.has(*others)]
