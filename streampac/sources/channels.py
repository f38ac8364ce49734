"""What each channel holds, and the markers on trigger channels.

Labels and declared types decide first. Where they say nothing, the values tell electrodes from the
counters, flags and slow sensors that devices send among them. Files and live streams follow the
same rules.
"""

import logging
import re
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Literal, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import listing
from streampac.stream import Chunk, Marker, StreamInfo
from streampac.timebase.counters import sample_steps

log = logging.getLogger(__name__)

Role: TypeAlias = Literal["time", "index", "trigger", "sensor", "extra", "signal"]
"""An `extra` is an input that could hold the signal, but does not where there are other inputs."""

NOT_A_VOLTAGE = "other"
"""The type of a channel that is known to be no electrode, whatever its label."""

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]+")
_UNIT = r"(secs?|seconds|ms|msecs?|millis|milliseconds|μs|micros|microseconds)"

_MOST_ONSETS_PER_SAMPLE = 0.1
_FEWEST_ONSETS_TO_JUDGE = 100

FEWEST_SAMPLES_TO_INFER = 64
MOST_CHANNELS_TO_INFER = 80
"""Devices that send counters and sensors unlabelled have few channels."""

_INTERPOLATED = ("interpolate", "interpolated", "eeg interpolated")
_Pattern: TypeAlias = Literal["varying", "constant", "stepwise", "climbing"]
_CHANGES_IN_A_ROW = 4
"""An electrode's value changes this many times in a row, even if it is clipped at both ends."""
_LEAST_BUSY = 0.02
"""The share of samples at which a packet number or a coarse signal moves."""
_UNICORN = ["EEG"] * 8 + ["motion"] * 6 + ["battery", "counter", "validation", "misc", "misc"]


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


def rows_with_role(wanted: Role, labels: Sequence[str], types: Sequence[str]) -> list[int]:
    """`types` has one for each label, or is empty."""
    roles = map(role, labels, types or [""] * len(labels))
    return [row for row, found in enumerate(roles) if found == wanted]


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
    name: str,
    fs_hz: float,
    labels: Sequence[str | None],
    types: Sequence[str] = (),
    units: Sequence[str] = (),
) -> StreamInfo:
    """Give one label a channel, empty where unknown, and as many types and units or none."""
    unique = unique_labels(labels)
    analysed = {unique[row] for row in analysed_rows(unique, types)}
    types, units = (tuple(texts) if any(texts) else () for texts in (types, units))
    return StreamInfo(name, fs_hz, unique, frozenset(unique) - analysed, types=types, units=units)


def analysed_rows(labels: Sequence[str], types: Sequence[str]) -> list[int]:
    """The channels that are analysed by default: the signals, or else the extra inputs."""
    return rows_with_role("signal", labels, types) or rows_with_role("extra", labels, types)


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
        self.rows = rows_with_role("trigger", info.labels, info.types)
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


class Interpolation:
    """Emotiv makes up the samples that it loses, and flags them. They are missing values."""

    def __init__(self, info: StreamInfo) -> None:
        flags = (row for row, label in enumerate(info.labels) if words(label) in _INTERPOLATED)
        self._flag = next(flags, None)
        self._is_signal = np.array([[label not in info.auxiliary] for label in info.labels])

    def removed(self, samples: Floats) -> Floats:
        if self._flag is None:
            return samples
        return np.where(self._is_signal & (samples[self._flag] > 0), np.nan, samples)


def infer_types(
    name: str, labels: Sequence[str], types: Sequence[str], samples: Floats
) -> list[str]:
    """The declared types, completed from samples of shape (channels, n). Warns of each it adds.

    A broken electrode can be as still as a sensor. So a still channel is kept if a varying one
    follows it, or if nothing shows that the source holds more than electrodes.
    """
    rows = rows_with_role("signal", labels, types)
    unknown = [row for row in rows if not (types[row] or names_electrode(labels[row]))]
    if not unknown or samples.shape[1] < FEWEST_SAMPLES_TO_INFER:
        return list(types)
    if _is_unicorn(samples):
        found = dict(enumerate(_UNICORN))
    else:
        found = {rows[place]: kind for place, kind in _other_rows(samples[rows]).items()}
    found = {row: found[row] for row in unknown if found.get(row, "EEG") != "EEG"}
    if found:
        names = unique_labels(labels)
        log.warning(
            "%s: these channels behave like counters, flags or sensors, and are left "
            "out: %s. If one is an electrode, name it in --channels.",
            *(name, listing(names[row] for row in found)),
        )
    return [found.get(row, kind) for row, kind in enumerate(types)]


def _is_unicorn(samples: Floats) -> bool:
    """Its motion sensors are as fast as its electrodes, so only their places give them away."""
    if len(samples) not in (17, 18, 19):
        return False
    battery, counter, validation = map(_pattern, samples[14:17])
    return counter == "climbing" and "varying" not in (battery, validation)


def _other_rows(samples: Floats) -> dict[int, str]:
    """The type of each row that is no electrode. Devices put those before or after the others."""
    patterns = [_pattern(values) for values in samples]
    varying = [row for row, pattern in enumerate(patterns) if pattern == "varying"]
    if not varying:
        return {}
    found = {row: "counter" for row, pattern in enumerate(patterns) if pattern == "climbing"}
    peaks = np.abs(np.nan_to_num(samples)).max(axis=1)
    rest = list(range(varying[-1] + 1, len(patterns)))
    while rest and patterns[rest[0]] != "climbing" and peaks[rest[0]] >= peaks[varying].max():
        if patterns[rest[0]] == "stepwise" and _is_whole_and_small(samples[rest[0]]):
            break
        rest.pop(0)  # An electrode at its rail.
    if any(patterns[row] != "constant" for row in rest) or (found and len(rest) > 2):
        found = dict.fromkeys(rest, "misc") | found
    for row in range(varying[0]):
        if patterns[row] == "stepwise" and _is_whole_and_small(samples[row]):
            found[row] = "misc"
    return found


def _pattern(values: Floats) -> _Pattern:
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if not steps.any():
        return "constant"
    is_even = steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.01) > 0.9
    is_clock = values[0] > 1e8 and np.mean(steps >= 0) > 0.98
    numbers_packets = steps.min() == 0 and np.count_nonzero(steps == 1) > _LEAST_BUSY * len(steps)
    if is_even or is_clock or numbers_packets or sample_steps(values) is not None:
        return "climbing"
    if np.isin(values, (0, 1)).all():
        return "stepwise"
    runs = np.convolve(steps != 0, np.ones(_CHANGES_IN_A_ROW), "valid")
    varies = runs.max() == _CHANGES_IN_A_ROW or _swings_between_rails(values) or _is_coarse(values)
    return "varying" if varies else "stepwise"


def _swings_between_rails(values: Floats) -> bool:
    """A digital line does too, but not evenly about 0, nor through values between them."""
    low, high = values.min(), values.max()
    shares = np.mean(values == low), np.mean(values == high)
    is_analog = min(shares) > 0.2 and not np.array_equal(values, np.rint(values))
    is_clipped = is_analog and len(np.unique(values)) > 2
    return bool(sum(shares) > 0.5 and (is_clipped or abs(low + high) < 0.01 * high))


def _is_coarse(values: Floats) -> bool:
    """A smooth signal of a few levels often moves, and nearly always to the next level."""
    levels, places = np.unique(values, return_inverse=True)
    moves = np.diff(places)[np.diff(places) != 0]
    is_busy = min(np.sum(moves == 1), np.sum(moves == -1)) > _LEAST_BUSY * len(values) / 2
    return bool(len(levels) > 2 and is_busy and np.mean(np.abs(moves) == 1) > 0.9)


def _is_whole_and_small(values: Floats) -> bool:
    """As codes, flags and percentages are."""
    return bool(np.isin(values[np.isfinite(values)], np.arange(256)).all())
