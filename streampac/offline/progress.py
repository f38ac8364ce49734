"""What long work says on stderr: its progress, and each warning once."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streampac.coupling import analyzer, mains

log = logging.getLogger(__name__)

_QUIET_S = 2.0
_LONGEST_SILENCE_S = 60.0


class Progress:
    """Says nothing about short work, and speaks less often the longer the work goes on."""

    def __init__(
        self, name: str, clock: Callable[[], float] = time.monotonic, *, is_quiet: bool = False
    ) -> None:
        self._name = name
        self._clock = clock
        self._started_s = clock()
        self._due_s = math.inf if is_quiet else _QUIET_S
        self._first: tuple[float, float] | None = None

    def reach(self, share: float) -> None:
        elapsed_s = self._clock() - self._started_s
        # The pace is taken from the first step on, as that one includes loading the kernels.
        first_s, first_share = self._first = self._first or (elapsed_s, share)
        if elapsed_s < self._due_s or not first_share < share < 1:
            return
        self._due_s = elapsed_s + min(max(_QUIET_S, elapsed_s / 3), _LONGEST_SILENCE_S)
        left_s = (elapsed_s - first_s) * (1 - share) / (share - first_share)
        log.info("%s: %d%%, about %.0f s left", self._name, 100 * share, left_s)


@contextmanager
def lines_warned_once() -> Iterator[None]:
    """Each pass over a recording would say it again."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_known = record.getMessage() in said
        said.add(record.getMessage())
        return not is_known

    for source in (mains, analyzer):
        source.log.addFilter(is_new)
    try:
        yield
    finally:
        for source in (mains, analyzer):
            source.log.removeFilter(is_new)
