"""A finished baseline, and its file."""

import itertools
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec

from streampac.errors import StreampacError, listing
from streampac.messages import encode

log = logging.getLogger(__name__)

BASELINE_VERSION = 2
"""2 added `levels` and `horizon_s`."""
_LARGEST_BASELINE_BYTES = 2**24


class Level(msgspec.Struct, frozen=True):
    """A power, or the noise of MI, at rest."""

    median: Annotated[float, msgspec.Meta(ge=1e-250)]
    log_sd: Annotated[float, msgspec.Meta(ge=0)]
    """The spread of its natural logarithm."""


class Rest(msgspec.Struct, frozen=True, omit_defaults=True):
    """One channel's MI at rest."""

    mean: float
    sd: Annotated[float, msgspec.Meta(gt=0)]
    levels: dict[str, Level] = {}


class Conditions(msgspec.Struct, frozen=True, omit_defaults=True):
    """What MI at rest depends on, besides the participant."""

    target: str
    """Its bands, such as `6-7x55-60`."""
    window_s: float
    reference: str | None
    bipolar: dict[str, tuple[str, str]]
    slow_bandwidth_hz: float
    horizon_s: float | None = None
    """Where the evidence was scored, and not each window."""


class Baseline(msgspec.Struct, frozen=True, kw_only=True):
    """A finished baseline. A channel that had too little valid data by then is None."""

    version: int
    conditions: Conditions
    channels: dict[str, Rest | None]

    def check_applies(self, conditions: Conditions, channels: tuple[str, ...]) -> None:
        """Refuse a baseline that was taken of something else."""
        remedy = "Use the settings it was taken with, or leave out load_baseline to take a new one."
        if (self.conditions.horizon_s is None) != (conditions.horizon_s is None):
            score = "evidence" if self.conditions.horizon_s else "window"
            raise StreampacError(f'The baseline was taken with score = "{score}". {remedy}')
        for name in Conditions.__struct_fields__:
            then, now = getattr(self.conditions, name), getattr(conditions, name)
            if then != now:
                raise StreampacError(
                    f"The baseline was taken with {name} {then}, and this run has {now}. {remedy}"
                )
        if missing := [name for name in channels if name not in self.channels]:
            raise StreampacError(
                f"The baseline has no channel {listing(missing)}; it has "
                f"{listing(self.channels)}. {remedy}"
            )


class _Versioned(msgspec.Struct):
    version: int


def check_can_save(path: Path) -> None:
    if not os.access(path.parent, os.W_OK):
        raise _cannot_save(path, "its folder is missing or read-only")


def load_baseline(path: Path) -> Baseline:
    try:
        with path.open("rb") as file:
            text = file.read(_LARGEST_BASELINE_BYTES)
        version = msgspec.json.decode(text, type=_Versioned).version
        if version <= BASELINE_VERSION:
            return msgspec.json.decode(text, type=Baseline)
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise StreampacError(
            f"Cannot load the baseline {path}: {reason}. Name a file that save_baseline wrote."
        ) from None
    raise StreampacError(
        f"{path} is a baseline of format version {version}, and this streampac reads up to "
        f"version {BASELINE_VERSION}. Upgrade streampac."
    )


def save_baseline(path: Path, baseline: Baseline) -> Path:
    """Write to `path` or, if that is taken, to a numbered name beside it. Returns the one used."""
    for number in itertools.count(1):
        used = path if number == 1 else path.with_stem(f"{path.stem}-{number}")
        try:
            with suppress(FileExistsError), used.open("xb") as file:
                file.write(msgspec.json.format(encode(baseline)) + b"\n")
                break
        except OSError as error:
            raise _cannot_save(path, error.strerror) from None
    if used == path:
        log.info("Saved the baseline as %s.", used)
    else:
        log.warning("%s exists already, so the baseline is saved as %s.", path, used)
    return used


def _cannot_save(path: Path, reason: str | None) -> StreampacError:
    return StreampacError(
        f"Cannot save the baseline as {path}: {reason}. Change save_baseline under [feedback]."
    )
