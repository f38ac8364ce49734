"""EDF, EDF+ and BDF. edfio decodes a few data records at a time, which keeps memory flat."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import edfio
import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.choosing import channels_of_one_rate
from streampac.sources.files.contract import Channel, Contents, Piece, Request, cuts_at, marked_cuts
from streampac.sources.files.storage import DiskMatrix
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_HEADER_BYTES = 256
"""For the file, and again for each signal."""
_START = slice(168, 184)
_RECORD_COUNT = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_SIGNAL_COUNT = slice(252, 256)
_ANNOTATIONS = "annotations"
_ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d+)?\.?)?\x14([^\0]*)")
_TYPES = ("EEG", "ECG", "EOG", "EMG", "MEG", "RESP")
_BDF_TRIGGER_BITS = 0xFFFF


class _Records:
    """The file's data records, each of which holds a fixed number of samples of every signal."""

    def __init__(self, file: IO[bytes]) -> None:
        start = file.read(_HEADER_BYTES)
        self.is_bdf = start.startswith(b"\xff")
        if len(start) < _HEADER_BYTES or not start[_SIGNAL_COUNT].strip().isdigit():
            raise ValueError("no EDF header")
        self.has_signals = float(start[_RECORD_DURATION]) > 0
        if not self.has_signals:  # edfio would divide by that 0 to find the signals' rates.
            start = start[: _RECORD_DURATION.start] + b"1".ljust(8) + start[_RECORD_DURATION.stop :]
        header = start + file.read(_HEADER_BYTES * int(start[_SIGNAL_COUNT]))
        # Under another label edfio lists annotation signals too, which shows where they lie.
        self._header = re.sub(rb"[EB]DF Annotations", _ANNOTATIONS.encode().ljust(15), header)
        empty = self._parse(0, b"")
        self.signals = empty.signals
        self.annotation_rows = [n for n, x in enumerate(self.signals) if x.label == _ANNOTATIONS]
        self.duration_s = empty.data_record_duration
        sizes = [signal.samples_per_data_record for signal in self.signals]
        self._offsets = np.cumsum([0, *sizes]) * (3 if self.is_bdf else 2)
        size = int(self._offsets[-1])
        self.stated_count = int(start[_RECORD_COUNT])
        self.count = (file.seek(0, os.SEEK_END) - len(header)) // size
        self._bytes = DiskMatrix(file, len(header), (self.count, size), "u1")

    def values(self, rows: Iterable[int], first: int, last: int) -> Floats:
        """Those of some signals, in the records from `first` up to `last`."""
        signals = self._parse(last - first, self._bytes[first:last, :].tobytes()).signals
        return np.array([_values(signals[row], self.is_bdf) for row in rows], float)

    def annotation_lists(self, record: int) -> Iterator[tuple[float, float, list[str]]]:
        """Onsets and durations with their texts. The first onset is that of the record itself."""
        for row in self.annotation_rows:
            for onset, duration, texts in _ANNOTATION_LIST.findall(self._signal_bytes(record, row)):
                decoded = [decode(text) for text in texts.split(b"\x14") if text]
                yield float(onset), float(duration or 0), decoded

    @property
    def first_onset_s(self) -> float:
        """How long after the header's start, which is in whole seconds, the first record begins."""
        onset_s, _, texts = next(self.annotation_lists(0), (0.0, 0.0, []))
        return 0.0 if texts and not self.has_signals else onset_s

    @property
    def start(self) -> datetime | None:
        """None where it is unreadable, or is what programs write for an unknown date."""
        try:
            start = datetime.strptime(self._header[_START].decode(), "%d.%m.%y%H.%M.%S")
        except ValueError:
            return None
        return None if start == datetime(1985, 1, 1) else start

    def resumptions(self) -> list[float]:
        """Where BioSemi's Status shows that recording went on after a pause, counted in records."""
        labels = [signal.label for signal in self.signals]
        if not self.is_bdf or "Status" not in labels:
            return []
        found: list[float] = []
        was_new = True
        for record in range(self.count):
            top = np.frombuffer(self._signal_bytes(record, labels.index("Status")), "u1")[2::3]
            is_new = (top & 1 == 1) & (top != 0xFF)  # Bit 16, unless it is a negative code's.
            rises = np.flatnonzero(is_new & ~np.append(was_new, is_new[:-1]))
            found += (record + rises / len(top)).tolist()
            was_new = is_new[-1]
        return found

    def _signal_bytes(self, record: int, row: int) -> bytes:
        start, stop = self._offsets[row : row + 2]
        return self._bytes[record : record + 1, start:stop].tobytes()

    def _parse(self, count: int, records: bytes) -> Any:
        header = bytearray(self._header)
        header[_RECORD_COUNT] = b"%-8d" % count
        read = edfio.read_bdf if self.is_bdf else edfio.read_edf
        return read(bytes(header) + records, header_encoding="latin-1")


def read_edf(request: Request) -> Contents:
    """Signals that share a rate: that of the chosen channels, or else of most signal channels."""
    records = _Records(request.resources.enter_context(request.path.open("rb")))
    rows = _choose_channels(request, records)
    request.check_channel_count(len(rows))
    if 0 < records.count < records.stated_count:
        log.warning(
            "%s is cut short: reading the %d whole data records of its %d.",
            *(request.path.name, records.count, records.stated_count),
        )
    first_signal = records.signals[next(iter(rows))]
    per_record, fs_hz = first_signal.samples_per_data_record, first_signal.sampling_frequency
    onsets_s, markers = _timekeeping(records)
    values = lru_cache(maxsize=1)(partial(records.values, rows))

    def read(start: int, stop: int) -> Floats:
        first, skipped = divmod(start, per_record)
        return values(first, -(-stop // per_record))[:, skipped : skipped + stop - start]

    pieces = [Piece(records.count * per_record, read)]
    contents = Contents(list(rows.values()), fs_hz, pieces, markers)
    if onsets_s is None:
        pauses = cuts_at(round(record * per_record) for record in records.resumptions())
        cuts = pauses | marked_cuts(markers, fs_hz)
        return replace(contents, cuts=cuts, stretch_name="block" if pauses else "")

    def stamps_s(start: int, stop: int) -> Floats:
        record, within = np.divmod(np.arange(start, stop), per_record)
        return np.asarray(onsets_s[record] + within / fs_hz)

    return replace(contents, stamps_s=stamps_s)


def read_annotations(path: Path, recording: Path | None) -> list[Marker]:
    """The annotations of an EDF+ file, such as a hypnogram, that goes with a recording.

    They count from this file's start. If the recording is an EDF that started at another time
    within a day, they are moved to count from its first sample.
    """
    with path.open("rb") as file:
        records = _Records(file)
        lists = [each for n in range(records.count) for each in records.annotation_lists(n)]
        origin_s = records.first_onset_s
    if recording and recording.suffix.lower() in (".edf", ".bdf"):
        with recording.open("rb") as file:
            signals = _Records(file)
            later = signals.start - records.start if records.start and signals.start else None
            if later is not None and abs(later) < timedelta(days=1):
                origin_s = later.total_seconds() + signals.first_onset_s
            elif later:
                log.warning(
                    "%s starts on %s, and the recording on %s. They are read as starting together: "
                    "check that they belong to one night.",
                    *(path.name, records.start, signals.start),
                )
    if abs(origin_s) >= 1:
        log.info("%s: its times are moved by %g s, to the recording's start.", path.name, -origin_s)
    return [Marker(t - origin_s, x, lasts_s) for t, lasts_s, texts in lists for x in texts]


def _choose_channels(request: Request, records: _Records) -> dict[int, Channel]:
    """By the places of their signals in the file."""
    places = [row for row in range(len(records.signals)) if row not in records.annotation_rows]
    if not (places and records.has_signals):
        raise StreampacError(
            "It holds annotations only. Open the file that has the signals, and give this one as "
            "--events."
        )
    signals = [records.signals[row] for row in places]
    rates_hz = [signal.sampling_frequency for signal in signals]
    chosen = channels_of_one_rate(request, [_channel(signal) for signal in signals], rates_hz)
    return {places[row]: channel for row, channel in chosen.items()}


def _channel(signal: Any) -> Channel:
    """EDF+ puts the type before the label, as in `EEG Fpz-Cz`."""
    # edfio was told to decode the header as Latin-1, which keeps its bytes.
    label, unit = (decode(x.encode("latin-1")) for x in (signal.label, signal.physical_dimension))
    kind = label.partition(" ")[0].upper()
    return Channel(label, kind if kind in _TYPES else "", unit)


def _timekeeping(records: _Records) -> tuple[Floats | None, list[Marker]]:
    """When each record starts, unless they simply follow each other, and the annotations."""
    if not records.annotation_rows:
        return None, []
    onsets_s = np.zeros(records.count)
    found = []
    for record in range(records.count):
        lists = list(records.annotation_lists(record))
        keeps_time = lists and (record == 0 or lists[0][0] > onsets_s[0])
        follows_s = onsets_s[record - 1] + records.duration_s if record else 0.0
        onsets_s[record] = lists[0][0] if keeps_time else follows_s
        found += [Marker(t, text, lasts_s) for t, lasts_s, texts in lists for text in texts]
    markers = [replace(marker, t=float(marker.t - onsets_s[0])) for marker in found]
    continuous = np.allclose(np.diff(onsets_s), records.duration_s)
    return None if continuous else onsets_s - onsets_s[0], markers


def _values(signal: Any, is_bdf: bool) -> Any:
    """The high bits of a BDF's Status channel tell of the amplifier, not of triggers."""
    is_status = is_bdf and signal.label == "Status"
    return signal.digital & _BDF_TRIGGER_BITS if is_status else signal.data
