"""The montage: which channels are analysed, and what is subtracted from each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError, listing, unknown
from streampac.settings import Settings
from streampac.stream import StreamInfo

AVERAGE: Literal["average"] = "average"

_PREFIX = re.compile(r"^(EEG|RAW)[._ ]")
"""It may be left out of a name: `AF3` finds `EEG.AF3`."""


@dataclass(frozen=True)
class Derivation:
    """One channel of the montage. The numbers are rows of a window as it leaves the buffer."""

    row: int
    minus: int | Literal["average"] | None

    @property
    def rows(self) -> tuple[int, ...]:
        """Those that it is made of, apart from the common average."""
        return (self.row, self.minus) if isinstance(self.minus, int) else (self.row,)


@dataclass(frozen=True)
class Montage:
    """The settings' channels, references and pairs, found among a source's labels."""

    source_rows: tuple[int, ...]
    """The source's rows that are needed, in the order in which they are buffered."""
    channels: dict[str, Derivation]
    phase_channels: dict[str, Derivation]
    averaged: tuple[int, ...]
    """The rows of the common average: every signal channel, chosen or not."""

    @property
    def derivations(self) -> list[Derivation]:
        """The channels, and then the phase channels."""
        return [*self.channels.values(), *self.phase_channels.values()]

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to subtract or move, so that the buffer's rows will do."""
        return self.derivations == [Derivation(row, None) for row in range(len(self.source_rows))]


def needed_labels(settings: Settings) -> tuple[str, ...]:
    """The source's labels that the settings use; empty if they use every signal channel."""
    chosen = settings.channels or tuple(settings.bipolar)
    if not chosen or settings.reference == AVERAGE:
        return ()
    names = [*chosen, *_phase_names(settings)]
    labels = [label for name in names for label in settings.bipolar.get(name, (name,))]
    return tuple(dict.fromkeys(labels + ([settings.reference] if settings.reference else [])))


def make_montage(settings: Settings, info: StreamInfo) -> Montage:
    """Refuses names that the source lacks, and channels that would be zero throughout."""
    labels = {_PREFIX.sub("", label): label for label in info.labels}
    labels |= {label: label for label in info.labels}
    reference = labels.get(settings.reference or "")
    signals = [label for label in info.labels if label not in info.auxiliary]
    chosen = settings.channels or tuple(settings.bipolar)
    chosen = chosen or tuple(label for label in signals if label != reference)
    _check_chosen(chosen, info)
    if settings.reference == AVERAGE and len(signals) < 2:
        raise StreampacError(
            f"A common average needs two signal channels or more, and {info.name!r} has "
            f"{len(signals)}. Leave out --reference."
        )
    source_rows = {label: row for row, label in enumerate(info.labels)}
    buffered: dict[int, int] = {}

    def row_of(name: str, kind: str) -> int:
        """Each label gets a row of the buffer when it is first used."""
        if name not in labels:
            raise unknown(kind, name, info.labels)
        return buffered.setdefault(source_rows[labels[name]], len(buffered))

    def derivation(name: str, kind: str) -> Derivation:
        if name in settings.bipolar:
            row, minus = (row_of(each, "channel") for each in settings.bipolar[name])
        elif name not in labels:
            raise unknown(kind, name, [*settings.bipolar, *info.labels])
        elif settings.reference is None or settings.reference == AVERAGE:
            return Derivation(row_of(name, kind), AVERAGE if settings.reference else None)
        else:
            row, minus = row_of(name, kind), row_of(settings.reference, "reference channel")
        if row == minus:
            raise StreampacError(
                f"Channel {name!r} would be subtracted from itself, which leaves nothing. "
                "Leave it out, or give it another reference."
            )
        return Derivation(row, minus)

    channels = {name: derivation(name, "channel") for name in chosen}
    phase_channels = {name: derivation(name, "phase channel") for name in _phase_names(settings)}
    averaged = [row_of(label, "channel") for label in signals if settings.reference == AVERAGE]
    return Montage(tuple(buffered), channels, phase_channels, tuple(averaged))


def _phase_names(settings: Settings) -> list[str]:
    return [target.phase_channel for target in settings.targets.values() if target.phase_channel]


def _check_chosen(chosen: tuple[str, ...], info: StreamInfo) -> None:
    if not chosen:
        raise StreampacError(
            f"{info.name!r} has no signal channel to analyse. "
            f"Name one with --channels, from: {listing(info.labels)}."
        )
    if repeated := [name for name, count in Counter(chosen).items() if count > 1]:
        raise StreampacError(f"Channel {repeated[0]!r} is chosen twice. Name each channel once.")


def derive(raw: Floats, derivations: Sequence[Derivation], averaged: Sequence[int]) -> Floats:
    """A row for each derivation. `averaged` are the rows of the common average."""
    derived = np.empty((len(derivations), raw.shape[1]))
    average = np.zeros(raw.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        for row in averaged:
            average += raw[row]
        average /= max(1, len(averaged))
        for each, out in zip(derivations, derived, strict=True):
            minus = raw[each.minus] if isinstance(each.minus, int) else average
            np.subtract(raw[each.row], 0.0 if each.minus is None else minus, out=out)
    return derived
