"""EDF, EDF+ and BDF. edfio decodes a few data records at a time, which keeps memory flat."""

import logging
import os
import re
import threading
from collections.abc import Iterator
from functools import lru_cache
from typing import IO, Any

import edfio
import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import type_of_unit
from streampac.sources.files.blocks import with_gaps, with_splices_opened
from streampac.sources.files.clock import Clock, steady_clock
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.traces import rows_of_one_rate
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_HEADER_BYTES = 256
"""For the file, and again for each signal."""
_RECORD_COUNT = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_SIGNAL_COUNT = slice(252, 256)
_ANNOTATIONS = "annotations"
_ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15[\d.]*)?\x14([^\0]*)")
_NO_SIGNALS = "It holds annotations only. Open the file that has the signals."
_BDF_TRIGGER_BITS = 0xFFFF


class _Records:
    """The file's data records, each of which holds a fixed number of samples of every signal."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lock = threading.Lock()
        start = file.read(_HEADER_BYTES)
        self.is_bdf = start.startswith(b"\xff")
        if len(start) < _HEADER_BYTES or not start[_SIGNAL_COUNT].strip().isdigit():
            raise ValueError("no EDF header")
        if float(start[_RECORD_DURATION]) == 0:
            raise StreampacError(_NO_SIGNALS)
        header = start + file.read(_HEADER_BYTES * int(start[_SIGNAL_COUNT]))
        # Under another label edfio lists annotation signals too, which shows where they lie.
        self._header = re.sub(rb"[EB]DF Annotations", _ANNOTATIONS.encode().ljust(15), header)
        empty = self._parse(0, b"")
        self.signals = empty.signals
        self.duration_s = empty.data_record_duration
        sizes = [signal.samples_per_data_record for signal in self.signals]
        self._offsets = np.cumsum([0, *sizes]) * (3 if self.is_bdf else 2)
        self._size = int(self._offsets[-1])
        self.stated_count = int(start[_RECORD_COUNT])
        self.count = (file.seek(0, os.SEEK_END) - len(header)) // self._size

    def decode(self, first: int, last: int) -> Any:
        """The signals of the records from `first` up to `last`."""
        count = last - first
        return self._parse(count, self._read(first * self._size, count * self._size)).signals

    def annotation_lists(self, record: int) -> Iterator[tuple[float, list[bytes]]]:
        """Onsets with their texts. The first onset is that of the record itself."""
        for row, signal in enumerate(self.signals):
            if signal.label == _ANNOTATIONS:
                start, stop = self._offsets[row : row + 2]
                raw = self._read(record * self._size + start, stop - start)
                for onset, texts in _ANNOTATION_LIST.findall(raw):
                    yield float(onset), [text for text in texts.split(b"\x14") if text]

    def resumptions(self) -> list[float]:
        """Where BioSemi's Status shows that recording went on after a pause, counted in records."""
        labels = [signal.label for signal in self.signals]
        if not self.is_bdf or "Status" not in labels:
            return []
        start, stop = self._offsets[labels.index("Status") :][:2]
        found: list[float] = []
        was_new = True
        for record in range(self.count):
            top = np.frombuffer(self._read(record * self._size + start, stop - start), "u1")[2::3]
            is_new = (top & 1 == 1) & (top != 0xFF)  # Bit 16, unless it is a negative code's.
            rises = np.flatnonzero(is_new & ~np.append(was_new, is_new[:-1]))
            found += (record + rises / len(top)).tolist()
            was_new = is_new[-1]
        return found

    def _read(self, position: int, n_bytes: int) -> bytes:
        with self._lock:
            self._file.seek(len(self._header) + position)
            return self._file.read(n_bytes)

    def _parse(self, count: int, records: bytes) -> Any:
        header = bytearray(self._header)
        header[_RECORD_COUNT] = b"%-8d" % count
        read = edfio.read_bdf if self.is_bdf else edfio.read_edf
        return read(bytes(header) + records, header_encoding="latin-1")


def read_edf(request: Request) -> Contents:
    """Signals that share a rate: that of the chosen channels, or else of most signal channels."""
    records = _Records(request.resources.enter_context(request.path.open("rb")))
    rows = _choose_rows(request, records)
    signals = [records.signals[row] for row in rows.values()]
    request.check_channel_count(len(rows))
    if 0 < records.count < records.stated_count:
        log.warning(
            "%s is cut short: reading the %d whole data records of its %d.",
            *(request.path.name, records.count, records.stated_count),
        )
    per_record = signals[0].samples_per_data_record
    onsets_s, annotations = _timekeeping(records)
    clock = steady_clock(signals[0].sampling_frequency, request.fs_hz)
    if onsets_s is not None:
        clock = _interrupted(clock, onsets_s, per_record)

    @lru_cache(maxsize=1)
    def decode_records(first: int, last: int) -> Floats:
        decoded = records.decode(first, last)
        return np.array([_values(decoded[row], records.is_bdf) for row in rows.values()], float)

    def read(start: int, stop: int) -> Floats:
        first, skipped = divmod(start, per_record)
        block = decode_records(first, -(-stop // per_record))
        return block[:, skipped : skipped + stop - start].copy()

    markers = [Marker(marker.t * clock.stretch, marker.text) for marker in annotations]
    types = [_type(signal) for signal in signals]
    n_samples = records.count * per_record
    contents = Contents(list(rows), n_samples, read, clock, types, annotations=markers)
    if onsets_s is not None:
        return contents
    resumed = [round(record * per_record) for record in records.resumptions()]
    return with_splices_opened(with_gaps(contents, resumed, "block"))


def _choose_rows(request: Request, records: _Records) -> dict[str, int]:
    """Each label to be read, with its signal's place in the file."""
    places = [row for row, signal in enumerate(records.signals) if signal.label != _ANNOTATIONS]
    if not places:
        raise StreampacError(_NO_SIGNALS)
    signals = [records.signals[row] for row in places]
    labels = [decode(signal.label.encode("latin-1")) for signal in signals]
    rates_hz = [signal.sampling_frequency for signal in signals]
    chosen = rows_of_one_rate(request, labels, list(map(_type, signals)), rates_hz)
    return {label: places[row] for label, row in chosen.items()}


def _type(signal: Any) -> str:
    return type_of_unit(signal.physical_dimension)


def _timekeeping(records: _Records) -> tuple[Floats | None, list[Marker]]:
    """When each record starts, unless they simply follow each other, and the annotations."""
    if all(signal.label != _ANNOTATIONS for signal in records.signals):
        return None, []
    onsets_s = np.zeros(records.count)
    found = []
    for record in range(records.count):
        lists = list(records.annotation_lists(record))
        keeps_time = lists and (record == 0 or lists[0][0] > onsets_s[0])
        follows_s = onsets_s[record - 1] + records.duration_s if record else 0.0
        onsets_s[record] = lists[0][0] if keeps_time else follows_s
        found += [(onset_s, decode(text)) for onset_s, texts in lists for text in texts]
    markers = [Marker(float(onset_s - onsets_s[0]), text) for onset_s, text in found]
    continuous = np.allclose(np.diff(onsets_s), records.duration_s)
    return None if continuous else onsets_s - onsets_s[0], markers


def _interrupted(steady: Clock, onsets_s: Floats, per_record: int) -> Clock:
    def times_s(start: int, stop: int) -> Floats:
        record, within = np.divmod(np.arange(start, stop), per_record)
        return np.asarray(onsets_s[record] * steady.stretch + within / steady.fs_hz)

    return Clock(steady.fs_hz, times_s, steady.stretch)


def _values(signal: Any, is_bdf: bool) -> Any:
    """The high bits of a BDF's Status channel tell of the amplifier, not of triggers."""
    is_status = is_bdf and signal.label == "Status"
    return signal.digital & _BDF_TRIGGER_BITS if is_status else signal.data
