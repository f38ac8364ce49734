"""What a format's reader is given, and what it hands back."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.clock import Clock
from streampac.stream import Marker

ReadSamples: TypeAlias = Callable[[int, int], Floats]
"""The samples from `start` up to `stop`, with shape (channels, stop - start)."""


@dataclass(frozen=True)
class Request:
    """A file to open, and the user's choices."""

    path: Path
    fs_hz: float | None
    select: str | None
    channels: tuple[str, ...]
    resources: ExitStack
    """Closed with the recording, or as soon as opening it fails."""

    def check_channel_count(self, n_channels: int) -> None:
        """Refuse too many channels, unless some of them are being chosen."""
        limits.check_size(len(self.channels) or n_channels, 1.0, limits.MIN_WINDOW_S)


@dataclass(frozen=True)
class Contents:
    """The chosen signals of a file."""

    labels: Sequence[str]
    """One a channel; empty where unknown."""
    n_samples: int
    read: ReadSamples
    clock: Clock
    types: Sequence[str] = ()
    bad: Collection[str] = ()
    annotations: Sequence[Marker] = ()
    """On the clock of the samples."""
    name: str | None = None
    """The stream's own name, where it has one."""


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
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
