"""What each channel holds, going by its label and declared type, and the markers on triggers.

Files and live streams follow the same rules. Where labels say nothing, see `channel_types`.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Literal, TypeAlias

import numpy as np

from streampac.stream import Chunk, Marker, StreamInfo

Role: TypeAlias = Literal["time", "index", "trigger", "sensor", "extra", "signal"]
"""An `extra` is an input that could hold the signal, but does not where there are other inputs."""

NOT_A_VOLTAGE = "other"
"""The type of a channel that is known to be no electrode, whatever its label."""

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]+")
_UNIT = r"(secs?|seconds|ms|msecs?|millis|milliseconds|μs|micros|microseconds)"

_MOST_ONSETS_PER_SAMPLE = 0.1
_FEWEST_ONSETS_TO_JUDGE = 100


def _any_word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b({pattern})\b")


_BRAIN = _any_word(r"eeg|ieeg|seeg|ecog|lfp|dbs|meg|exg")
_SITE = re.compile(r"(RAW_)?([A-Z]{1,4}['_ -]?\d+|[A-Z]{1,2}z)(-.*)?", re.IGNORECASE)
_TEN_FIVE = re.compile(
    r"(EEG[ ._-]*)?(N|NFp|Fp|AFp|AF|AFF|F|FF[CT]|F[CT]|FCC|FTT|C|T|CCP|TTP|CP|TP|CPP|TPP|P|PPO|PO"
    r"|POO|O|OI|I)(z|[1-9]h?|10h?)(\W*|[ _:/-](REF|AVG|LE|[AM][12])\W*)",
    re.IGNORECASE,
)
"""A site of the 10-05 system, perhaps padded with dots or followed by its reference."""
_POLYGRAPHY = re.compile(
    r"(NAF\d?P?|VAB|VTH|VTOT|POS|PHONO|P?CPAP|PR|(ABDO?|THOR?)( RES)?|MIC|MKR\d?"
    r"|PTAF|CPRESS|NEW AIR|H\.R|OX STAT|(ET|TC)?CO2|LIGHT|PHOTIC|IBI|BURSTS|SUPPR"
    r"|TORACE|ADD+OME|FLUSSO|POSIZIONE"
    # Some systems put EEG before every label.
    r"|(EEG )?([LR]OC|[LR]?E[CKMO]G(\d?|[LR]|I+|CHIN))|EEG RESP\d?|E[12][-:]M[12])\+?(-.*|\.*)",
    re.IGNORECASE,
)
"""Sleep labs' and clinics' names for their sensors. With a number, many could be depth contacts."""
_PLACEHOLDER = re.compile(r"((ch|chan|channel|col|column|var|field|data)?[ _#]*\d+)?", re.I)

# The first match wins. They are matched against a name's words, in lower case without digits.
_ROLES: tuple[tuple[Role, re.Pattern[str]], ...] = (
    ("time", _any_word(r"timestamps?|datetime|zeitstempel")),
    ("time", re.compile(rf"^(t|ts|{_UNIT}|t (s|us|ns|{_UNIT}))$")),
    ("index", _any_word(r"index|idx|counter")),
    ("trigger", _any_word(r"marker(s|hardware|valueint)?|triggers?|trig|trg|events?|annotations?")),
    ("sensor", _any_word(r"batt|battery\w*|impedances?|validation|interpolated?|quality")),
    ("sensor", _any_word(r"(raw)?cq|hsi|rssi")),
    (
        "sensor",
        _any_word(r"pow|power|psd|bandpower|head ?band ?on|is ?good|poor ?signal|fw ?buffer\w*"),
    ),
    ("signal", _BRAIN),
    ("time", _any_word(r"times?|date|clock|elapsed|zeit|temps|tiempo|tempo|tijd")),
    ("index", _any_word(r"packet|package|unnamed|(sample|frame|row) (number|num|no|nr|id|count)")),
    (
        "index",
        re.compile(r"^(sample|frame|row|(n )?seq|sequence|count|cnt|id|epoch|trial|block|sweep)$"),
    ),
    ("trigger", _any_word(r"status|stim|sti|stimulus|ttl|label|comments?|notes?|condition")),
    ("sensor", _any_word(r"accel\w*|gyro\w*|magnetometer|(acc|gyr|mag) ?[xyz]|imu|motion|mov")),
    ("trigger", re.compile(r"^(elements|keyboard|dig ?mark|text ?mark)$")),
    ("sensor", _any_word(r"digital|sync|quaternion|quat|optics|f?nirs|compass")),
    ("sensor", _any_word(r"attention|meditation|mellow|concentration|engagement|relaxation")),
    ("sensor", _any_word(r"blinks?|jaw ?clench")),
    ("sensor", _any_word(r"resp|respiration|airflow|thorax|abdomen|snore|pulse|pleth|ppg|gsr|eda")),
    ("sensor", _any_word(r"temperature|s ?[pa] ?o|heart ?rate|position|gaze|pupil|photodiode")),
    (
        "sensor",
        re.compile(r"^(temp|hr|not used|unused|reserved|valid|bat|dt|[ag][xyz]|roll|pitch|yaw)$"),
    ),
    ("extra", re.compile(r"^((low|mid|high) )?(delta|theta|alpha|beta|gamma)\b")),
    (
        "extra",
        _any_word(r"flow|nasal|cannula|therm\w*|respi\w*|breath\w*|pressure|c?pap|puls|beat"),
    ),
    ("extra", _any_word(r"thoracic|abdominal|chest|effort|belt|body|chin|legs?|tibialis")),
    ("extra", _any_word(r"snoring|microphone|sound|rectal")),
    ("extra", _any_word(r"aux|auxiliary|misc|other|analog|ergo?|audio|[hv]?eog|ecg|ekg|emg")),
)
_EMOTIV_METRIC = re.compile(r"(EQ|MOT|PM|FE|MC)\.|Marker(Index|Type)$", re.IGNORECASE)
_SENSOR_UNIT = re.compile(
    r"m?g|m/s(\^?2|²)|(deg|°|rad)/s(ec)?|dps|%|percent|bpm|mm ?hg|cm ?h2o|k?pa|(°|deg ?)[cf]"
    r"|[km]?(ohms?|ω)|db|m?l/(s|min)",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"[(\[]([^(\[]+)[)\]]$")


def type_of_unit(unit: str) -> str:
    """A type for a channel whose unit no electrode has. Otherwise empty."""
    return NOT_A_VOLTAGE if _SENSOR_UNIT.fullmatch(unit.strip()) else ""


def role(label: str, kind: str = "") -> Role:
    """What a channel holds, going by its label and by the type that its source declares."""
    if _TEN_FIVE.fullmatch(label.strip()):
        # Programs call an electrode `misc` for as little as lacking its position.
        by_type = _role(kind)
        return "signal" if by_type == "extra" and kind != NOT_A_VOLTAGE else by_type
    by_label = _role(label)
    return _role(kind) if by_label == "signal" else by_label


def names_electrode(label: str) -> bool:
    """Whether the label says so, as `Fz`, `CA1` and `lfp left` do, but not `ch1` or `flag`."""
    is_site = _SITE.fullmatch(label.strip(" .")) is not None and not is_placeholder(label)
    return is_site or _BRAIN.search(words(label)) is not None


def is_placeholder(label: str) -> bool:
    return _PLACEHOLDER.fullmatch(label.strip()) is not None


def unique_labels(labels: Iterable[str | None]) -> tuple[str, ...]:
    """Unlabelled channels become `ch1`, `ch2`, ... by position; repeats get `-2`, `-3`, ..."""
    wanted = [(label or "").strip() or f"ch{number}" for number, label in enumerate(labels, 1)]
    reserved = set(wanted)
    unique: dict[str, None] = {}
    for label in wanted:
        numbered = (f"{label}-{number}" for number in count(2))
        free = (name for name in numbered if name not in reserved and name not in unique)
        unique[next(free) if label in unique else label] = None
    return tuple(unique)


def describe(
    name: str, fs_hz: float, labels: Sequence[str | None], types: Sequence[str | None] = ()
) -> StreamInfo:
    """Give one label a channel, empty where unknown, and as many types or none."""
    unique = unique_labels(labels)
    kinds = types or [""] * len(unique)
    roles = {label: role(label, kind or "") for label, kind in zip(unique, kinds, strict=True)}
    analysed = "signal" if "signal" in roles.values() else "extra"
    auxiliary = frozenset(label for label in unique if roles[label] != analysed)
    return StreamInfo(name, fs_hz, unique, auxiliary)


def words(name: str) -> str:
    """`sampleRate_2 (Hz)` as `sample rate hz`."""
    return " ".join(_WORD.findall(name)).casefold()


def _role(name: str) -> Role:
    if _POLYGRAPHY.fullmatch(name.strip()):
        return "extra"
    # T3 is an electrode and MS the medial septum, whereas T and ms are times.
    if re.fullmatch(r"MS|[A-Za-z]{1,2}['_ -]?\d+(-.*|[\W\d_]*)", name.strip()):
        return "signal"
    unit = _BRACKETED.search(name)
    # (G) may name a grid.
    if _EMOTIV_METRIC.match(name) or (unit and unit[1] != "G" and type_of_unit(unit[1])):
        return "sensor"
    spellings = (words(name), words(name.lower()))
    return next(
        (found for found, pattern in _ROLES if any(map(pattern.search, spellings))), "signal"
    )


class TriggerChannels:
    """Turns each change to a code other than 0 into a marker, whose text is that code.

    A trigger channel is one whose label or declared type says so, such as `Status` or `stim`.
    One that changes at more than a tenth of its samples carries a signal, and is given up.

    Attributes
    ----------
    rows : list of int
        The rows that still count as trigger channels.
    """

    def __init__(self, info: StreamInfo) -> None:
        roles = map(role, info.labels, info.types or [""] * len(info.labels))
        self.rows = [row for row, found in enumerate(roles) if found == "trigger"]
        self._last_codes = dict.fromkeys(self.rows, 0.0)
        self._n_onsets = dict.fromkeys(self.rows, 0)
        self._n_samples = 0

    def markers(self, chunk: Chunk) -> list[Marker]:
        """The markers that begin in the next chunk, at its times."""
        return [marker for found in self.markers_by_row(chunk).values() for marker in found]

    def markers_by_row(self, chunk: Chunk) -> dict[int, list[Marker]]:
        """The same for each channel apart."""
        found = {row: self._onsets(row, chunk) for row in list(self.rows)}
        self._n_samples += len(chunk.times_s)
        return found

    def _onsets(self, row: int, chunk: Chunk) -> list[Marker]:
        # A code that is held across missing values has not begun again.
        present = np.flatnonzero(np.isfinite(chunk.samples[row]))
        codes = np.append(self._last_codes[row], np.rint(chunk.samples[row, present]))
        self._last_codes[row] = codes[-1]
        is_onset = (np.diff(codes) != 0) & (codes[1:] != 0)
        markers = []
        for sample, code in zip(present[is_onset], codes[1:][is_onset], strict=True):
            self._n_onsets[row] += 1
            most = _MOST_ONSETS_PER_SAMPLE * (self._n_samples + sample)
            if self._n_onsets[row] > max(_FEWEST_ONSETS_TO_JUDGE, most):
                self.rows.remove(row)
                break
            markers.append(Marker(float(chunk.times_s[sample]), f"{code:.0f}"))
        return markers
