"""The one error that users see, and help with wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MOST_LISTED = 20


class StreampacError(ValueError):
    """Bad input or an unusable environment. The message names the cause and the remedy."""


@contextmanager
def enough_memory() -> Iterator[None]:
    """Turns running out of memory, be it for an array or a thread, into a `StreampacError`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "can't start new thread" not in str(error):
            raise
        raise StreampacError(
            "There is not enough memory. Shorten --window, choose fewer --channels, or let "
            "this process have more."
        ) from None


def listing(names: Iterable[str]) -> str:
    """The names, separated by commas and cut short if there are very many."""
    names = list(names)
    hidden = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {hidden} more" if hidden > 0 else "")


def unknown(kind: str, name: str, choices: Iterable[str]) -> StreampacError:
    """An error for a name that is not among the choices, suggesting the nearest one."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return StreampacError(f"There is no {kind} {name!r}.{hint} Choose from: {listing(choices)}.")
