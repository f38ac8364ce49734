"""Working through many channels a block at a time, with or without a pool of threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TypeVar

_BLOCK_SAMPLES = 131_072
"""A block of channels is about 1 MB, so that it stays in cache from one step to the next."""

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def blocks(n_rows: int, n_samples: int) -> list[slice]:
    size = max(1, _BLOCK_SAMPLES // n_samples)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def spread(
    function: Callable[[_Item], _Result], items: Sequence[_Item], pool: Executor | None
) -> list[_Result]:
    return list(pool.map(function, items) if pool and len(items) > 1 else map(function, items))
