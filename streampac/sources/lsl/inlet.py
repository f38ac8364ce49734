"""One connection to a stream of signals, and `collect`, which takes a stretch of its samples."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streampac import liblsl, limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources import channels
from streampac.sources.lsl import discovery
from streampac.stream import Chunk, StreamInfo
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

PULL_S = 0.1
"""The longest that a pull waits."""
LOOK_EVERY_S = 0.025
"""The timebase needs a time of arrival this often. Pulling more often would only cost wake-ups."""
_ANSWER_S = 2.0
_BUFFER_S = 60
_GLIMPSE_S = 0.5
_FEWEST_MIXED_CHANNELS = 5
_MOST_VALUES_A_PULL = 2**21
_LONGEST_PULL_S = 2.0
_MOST_SLEW = 5e-4
"""Seconds per second: ten times what two crystals drift apart, and too little to be jitter."""
_CLOCK_RESET_S = 0.5
_SPARSE_SHARE = 0.05
_SPARSE_AFTER_S = 3.0
_SPARSE_AFTER_CHUNKS = 3

_LONGEST_SILENCE_S = 5.0


class StreamLostError(Exception):
    """The sender has gone, or does not answer."""


class Inlet:
    """Describes the stream at once, and delivers the samples sent after `open`.

    A stream without labels is opened at once, to be described by its first samples. They are
    delivered too, since the sender may have waited for a consumer.

    liblsl's recovery and dejittering stay off: the one splices, the other hides gaps.
    """

    def __init__(self, stream: discovery.Listing, settings: Settings) -> None:
        self.stream = stream
        self.fs_hz = settings.fs or stream.fs_hz
        # liblsl allocates several seconds of the stream as soon as there is an inlet.
        limits.check_size(len(settings.channels) or stream.n_channels, self.fs_hz, 1.0)
        self._pylsl = liblsl.load()
        # For an irregular stream the buffer is counted in hundreds of samples.
        buffer = _BUFFER_S if stream.fs_hz else math.ceil(_BUFFER_S * self.fs_hz / 100)
        self._inlet = self._pylsl.StreamInlet(stream.handle, buffer, recover=False, as_numpy=True)
        with self._connected():
            self._estimate_offset_s(0.0)  # The first takes 0.6 s, so start it now.
            full_info = self._inlet.info(_ANSWER_S)  # It owns the description's memory.
        description = full_info.desc()
        labels, declared, units = describe_channels(description, stream.n_channels)
        types = [kind or channels.type_of_unit(u) for kind, u in zip(declared, units, strict=True)]
        self._early: tuple[Floats, Floats] | None = None
        may_be_mixed = _FEWEST_MIXED_CHANNELS <= len(labels) <= channels.MOST_CHANNELS_TO_INFER
        if may_be_mixed and all(map(channels.is_placeholder, labels)) and not any(types):
            self._early = self._glimpse()
            types = channels.infer_types(stream.name, labels, types, self._early[0].T)
        self.info = replace(
            channels.describe(stream.name, self.fs_hz, labels, types, units),
            manufacturer=description.child("acquisition").child_value("manufacturer")
            or description.child_value("manufacturer"),
        )
        self._interpolation = channels.Interpolation(self.info)
        self.speed = _replay_speed(description)
        """Seconds of timestamps to a second: 1, except in a replay at another speed."""
        self.timebase = Timebase(
            self.fs_hz,
            timestamps=settings.timestamps,
            latency_s=settings.input_latency,
            speed=self.speed,
            counter_row=next(iter(channels.rows_with_role("index", labels, types)), None),
        )
        """For the caller to pass each chunk through, which gives the samples their true times."""
        self._clock = ClockOffset(self.fs_hz)
        self._most = min(
            math.ceil(_LONGEST_PULL_S * self.fs_hz * max(1.0, self.speed)),
            _MOST_VALUES_A_PULL // stream.n_channels,
        )
        self._density = _Density(self.fs_hz * min(self.speed, 1.0))

    def open(self) -> None:
        with self._connected():
            if self._estimate_offset_s(_ANSWER_S) is None:
                log.warning(
                    "The clock of %r cannot be read, so times go by the samples' arrival. "
                    "Check that no firewall blocks UDP ports 16572-16604.",
                    self.stream.host,
                )
            self._inlet.open_stream(_ANSWER_S)

    def pull(self, fewest: int) -> Chunk | None:
        """All that has come, once that is `fewest` samples, or else after `PULL_S`.

        The wait is inside liblsl, so samples that trickle in wake no Python code. The times are the
        sender's stamps, with LSL's clock correction.
        """
        with self._connected():
            samples, stamps_s = self._catch_up() or self._inlet.pull_chunk(
                PULL_S, self._most, min_samples=min(fewest, self._most)
            )
            if not stamps_s.size:
                return None
            estimate_s = self._estimate_offset_s(0.0)
        if self._density.is_sparse(stamps_s.size):
            problem = f"it declares {self.fs_hz:g} Hz but is sparse, like a marker stream"
            raise discovery.refusal(self.stream, problem)
        samples = self._interpolation.removed(np.array(samples.T, np.float64, order="C"))
        return Chunk(samples, self._clock.apply(stamps_s, estimate_s))

    def sender_time_s(self, local_s: float) -> float:
        return local_s - (self._clock.offset_s or 0.0)

    def _glimpse(self) -> tuple[Floats, Floats]:
        wanted = max(channels.FEWEST_SAMPLES_TO_INFER, round(_GLIMPSE_S * self.fs_hz))
        with self._connected():
            self._inlet.open_stream(_ANSWER_S)
            samples, stamps_s = self._inlet.pull_chunk(_ANSWER_S, wanted)
        return np.asarray(samples, float), stamps_s

    def _catch_up(self) -> tuple[Floats, Floats] | None:
        """The early samples and all since, in one piece, so that the newest of it is current."""
        if self._early is None:
            return None
        (samples, stamps_s), self._early = self._early, None
        later, later_s = self._inlet.pull_chunk(0.0, _MOST_VALUES_A_PULL // self.stream.n_channels)
        return np.vstack([samples, later]), np.append(stamps_s, later_s)

    def _estimate_offset_s(self, timeout_s: float) -> float | None:
        with suppress(self._pylsl.util.TimeoutError):
            return float(self._inlet.time_correction(timeout_s))
        return None

    @contextmanager
    def _connected(self) -> Iterator[None]:
        errors = self._pylsl.util
        try:
            yield
        except (errors.LostError, errors.TimeoutError, errors.InternalError) as error:
            raise StreamLostError(str(error)) from None


class ClockOffset:
    """Moves a sender's stamps onto this machine's clock, following liblsl's estimate gradually."""

    def __init__(self, fs_hz: float) -> None:
        self._most_per_sample_s = _MOST_SLEW / fs_hz
        self.offset_s: float | None = None

    def apply(self, stamps_s: Floats, estimate_s: float | None) -> Floats:
        if estimate_s is None:
            return stamps_s + (self.offset_s or 0.0)
        if self.offset_s is None or abs(estimate_s - self.offset_s) > _CLOCK_RESET_S:
            self.offset_s = estimate_s
        most_s = self._most_per_sample_s
        step_s = min(max((estimate_s - self.offset_s) / stamps_s.size, -most_s), most_s)
        offsets_s = self.offset_s + step_s * np.arange(1, stamps_s.size + 1)
        self.offset_s = float(offsets_s[-1])
        return stamps_s + offsets_s


class _Density:
    """Tells a stream that never comes near its rate from one that started and then stalled."""

    def __init__(self, fs_hz: float) -> None:
        self._enough = _SPARSE_SHARE * fs_hz
        self._arrivals: list[tuple[float, int]] = []
        self._is_dense = False

    def is_sparse(self, n_samples: int) -> bool:
        if self._is_dense:
            return False
        self._arrivals.append((now_s := time.monotonic(), n_samples))
        last_second = sum(count for at_s, count in self._arrivals if at_s > now_s - 1)
        self._is_dense = last_second >= self._enough
        return (
            not self._is_dense
            and len(self._arrivals) >= _SPARSE_AFTER_CHUNKS
            and now_s - self._arrivals[0][0] > _SPARSE_AFTER_S
        )


def describe_channels(description: Any, n_channels: int) -> tuple[list[str], list[str], list[str]]:
    """Labels, types and units. They are empty past the end of a description that is too short."""
    labels, types, units = [], [], []
    channel = description.child("channels").child("channel")
    for _ in range(n_channels):
        labels.append(channel.child_value("label") or channel.child_value("name"))
        types.append(channel.child_value("type"))
        units.append(channel.child_value("unit"))
        channel = channel.next_sibling("channel")
    return labels, types, units


def _replay_speed(description: Any) -> float:
    with suppress(ValueError):
        if 0 < (speed := float(description.child("replay").child_value("speed"))) < math.inf:
            return speed
    return 1.0


def collect(settings: Settings, duration_s: float) -> tuple[StreamInfo, list[Chunk]]:
    """The next `duration_s` of samples from the stream that the settings name.

    If the stream ends early, this warns and returns what there is.
    """
    stream = discovery.wait_for_stream(settings)
    chunks: list[Chunk] = []
    try:
        inlet = Inlet(stream, settings)
        clock = liblsl.load().local_clock
        inlet.open()
        log.info("Collecting %g s from %r.", duration_s, stream.name)
        missing = round(duration_s * inlet.fs_hz)
        heard_at_s = time.monotonic()
        while missing > 0:
            chunk = inlet.pull(min(missing, math.ceil(LOOK_EVERY_S * inlet.fs_hz)))
            if chunk and (chunk := inlet.timebase.push(chunk, clock())):
                chunks.append(chunk.part(0, missing))
                missing -= chunk.times_s.size
                heard_at_s = time.monotonic()
            elif time.monotonic() - heard_at_s > _LONGEST_SILENCE_S:
                raise StreamLostError
    except StreamLostError:
        if not chunks:
            raise StreampacError(
                f"Stream {stream.name!r} sent no samples. {discovery.WHAT_TO_CHECK}"
            ) from None
        collected_s = duration_s - missing / inlet.fs_hz
        log.warning("Stream %r stopped after %.1f of %g s.", stream.name, collected_s, duration_s)
    return inlet.info, chunks
