"""What BIDS says about a run's channels: their names, types and units, and the mains in them."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import welch

from streampac.errors import listing
from streampac.offline.bids.timeline import cell
from streampac.sources.channels import names_electrode, role, unique_labels, words
from streampac.stored.runs import Segment
from streampac.stream import StreamInfo

log = logging.getLogger(__name__)

UNITS = {"uV": "µV", "mV": "mV", "V": "V"}
"""The choices of `--unit`, as BIDS spells them."""
MAINS_HZ = {"50": 50, "60": 60}
ELECTRODE_TYPES = {"eeg": ("eeg",), "ieeg": ("seeg", "ecog", "dbs")}
"""MNE's names for the channels that make a recording one of each datatype, the usual one first."""

_TYPES = {
    "eog": "[hvlr]?eog[lr]?|[lr]oc|e[12][-:]m[12]",
    "ecg": "e[ck]g(i+|[lr])?",
    "emg": "[lr]?emg([lr]|chin)?",
    "resp": "resp|respiration",
    "gsr": "gsr|eda",
    "ecog": "ecog",
    "dbs": "dbs",
    "seeg": "seeg|ieeg|lfp",
    "eeg": "eeg",
}
_BRAIN_TYPES = ("eeg", *ELECTRODE_TYPES["ieeg"])
_VOLTAGE_TYPES = (*_BRAIN_TYPES, "eog", "ecg", "emg")
# MNE-LSL gives the power of ten.
_VOLTAGES = {
    "nV": r"(n|nano) ?v(olts?)?|-9",
    "µV": r"(u|µ|micro) ?v(olts?)?|-6",
    "mV": r"(m|milli) ?v(olts?)?|-3",
    "V": r"v(olts?)?|0",
}
_NO_UNIT = re.compile(r"|none|n/?a|unknown|-?\d+", re.IGNORECASE)

_MAINS_SEARCH_S = 300
_MAINS_SEARCH_VALUES = 2**23
_MAINS_PROMINENCE = 3.0
"""A line's power over the highest beside it, on a quarter of the electrodes or more."""


class Channel(NamedTuple):
    name: str
    kind: str
    """MNE's name for its type."""
    unit: str

    @property
    def is_electrode(self) -> bool:
        return self.kind in _BRAIN_TYPES

    @property
    def is_bad(self) -> bool:
        """An electrode that the stream left out. Readers would go by its label and take it in."""
        return self.kind == "misc" and role(self.name) == "signal" and names_electrode(self.name)

    @property
    def is_in_volts(self) -> bool:
        return self.unit in _VOLTAGES


def describe_channels(info: StreamInfo, datatype: str, unit: str | None) -> list[Channel]:
    """Go by what the stream declared. `unit`, if given, replaces the unit of every voltage."""
    kinds = _kinds(info, datatype)
    declared = info.units or [""] * len(kinds)
    units = [_unit(text, kind, unit) for text, kind in zip(declared, kinds, strict=True)]
    if None in units:
        log.info("The run does not state a unit, so uV was written. If that is wrong, give --unit.")
    rows = zip(_names(info.labels), kinds, units, strict=True)
    channels = [Channel(name, kind, found or UNITS["uV"]) for name, kind, found in rows]
    if odd := {each.unit for each in channels if each.is_electrode and not each.is_in_volts}:
        log.warning(
            "The stream gave its electrodes' unit as %s, which is no voltage. If it was one, give "
            "--unit.",
            listing(sorted(odd)),
        )
    return channels


def find_mains_hz(setting: str, segment: Segment, channels: Sequence[Channel]) -> int | None:
    """For `auto`, 50 or 60 if the segment's first minutes show a line at just one of them."""
    if setting != "auto":
        return MAINS_HZ.get(setting)
    fs_hz, rows = segment.fs_hz, [each.is_electrode for each in channels]
    n = min(segment.n_samples, round(_MAINS_SEARCH_S * fs_hz))
    n = min(n, max(_MAINS_SEARCH_VALUES // len(channels), round(10 * fs_hz)))
    if n < 10 * fs_hz:
        return None
    samples = segment.read(0, n).samples[rows]
    samples = np.nan_to_num(np.diff(samples), posinf=0, neginf=0)  # Without any offset.
    hz, power = welch(samples, fs_hz, nperseg=round(4 * fs_hz))
    found = []
    for mains_hz in (each for each in MAINS_HZ.values() if each + 2 < fs_hz / 2):
        away_hz = np.abs(hz - mains_hz)
        beside = power[:, (away_hz > 0.7) & (away_hz < 4)].max(axis=1)
        if np.mean(power[:, away_hz.argmin()] > _MAINS_PROMINENCE * beside) >= 0.25:
            found.append(mains_hz)
    return found[0] if len(found) == 1 else None


def _names(labels: Sequence[str]) -> tuple[str, ...]:
    """BrainVision reads \\1 as a comma, and mne-bids reads 1,2 as 1.2."""
    cells = (re.sub(r"(?<=\d),(?=\d)", ", ", cell(label)).replace("\\1", "/1") for label in labels)
    names = unique_labels(cells)
    if changed := [
        f"{old!r} as {new}" for old, new in zip(labels, names, strict=True) if old != new
    ]:
        log.warning("To keep the tables sound, channels are renamed: %s.", listing(changed))
    return names


def _kinds(info: StreamInfo, datatype: str) -> list[str]:
    """BIDS needs a channel of the datatype's own, and many streams call every electrode EEG."""
    own = ELECTRODE_TYPES[datatype]
    declared = dict(zip(info.labels, info.types, strict=False))
    kinds = [
        _kind(label, declared.get(label, ""), label in info.auxiliary) or own[0]
        for label in info.labels
    ]
    if any(kind in own for kind in kinds):
        return kinds
    if "eeg" not in kinds:
        log.warning("No channel is declared as %s, so the analysed ones count as that.", datatype)
    left_out = info.auxiliary if info.auxiliary != set(info.labels) else ()
    rows = zip(info.labels, kinds, strict=True)
    return [kind if label in left_out else own[0] for label, kind in rows]


def _kind(label: str, declared: str, is_auxiliary: bool) -> str | None:
    """None for an electrode of unknown type. A label such as `HEOG` outranks a type of `EEG`."""
    kind = _named_type(declared)
    if not is_auxiliary or (kind and kind not in _BRAIN_TYPES):
        return kind
    if role(label, declared) == "trigger":
        return "stim"
    kind = _named_type(label)
    return kind if kind and kind not in _BRAIN_TYPES else "misc"


def _named_type(text: str) -> str | None:
    found = f"{text.lower()} {words(text)} {words(text.lower())}"
    return next(
        (kind for kind, names in _TYPES.items() if re.search(rf"\b({names})\b", found)), None
    )


def _unit(declared: str, kind: str, given: str | None) -> str | None:
    """None for a voltage whose unit is not known."""
    if kind == "stim":  # Streams that call every channel microvolts would have its codes scaled.
        return "n/a"
    declared, is_voltage = declared.strip(), kind in _VOLTAGE_TYPES
    if is_voltage and given:
        return UNITS[given]
    is_stated = not _NO_UNIT.fullmatch(declared)
    for unit, spellings in _VOLTAGES.items():
        if (is_voltage or is_stated) and re.fullmatch(spellings, declared, re.IGNORECASE):
            return unit
    if is_stated:
        return cell(declared)
    return None if is_voltage else "n/a"
