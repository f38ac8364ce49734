"""A stretch of a live stream, for commands that need no more than that."""

import logging
import math
import time

from streampac import liblsl
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources.lsl import discovery
from streampac.sources.lsl.inlet import Inlet, StreamLostError
from streampac.stream import Chunk, StreamInfo
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

_LONGEST_SILENCE_S = 5.0
_BATCH_S = 0.025


def wait_for_stream(settings: Settings, ends_s: float = math.inf) -> discovery.Listing:
    """Waits visibly. `ends_s` is by `time.monotonic`, and raises `TimeoutError`."""
    said = None
    while not (stream := discovery.choose(seen := discovery.look(), settings)):
        if (message := discovery.waiting_message(seen, settings)) != said:
            log.info("%s", said := message)
        if time.monotonic() > ends_s:
            raise TimeoutError
    return stream


def make_timebase(inlet: Inlet, settings: Settings) -> Timebase:
    return Timebase(
        inlet.fs_hz,
        timestamps=settings.timestamps,
        latency_s=settings.input_latency,
        speed=inlet.speed,
        counter_row=inlet.counter_row,
    )


def collect(settings: Settings, duration_s: float) -> tuple[StreamInfo, list[Chunk]]:
    """The next `duration_s` of samples from the stream that the settings name.

    If the stream ends early, this warns and returns what there is.
    """
    stream = wait_for_stream(settings)
    chunks: list[Chunk] = []
    try:
        inlet = Inlet(stream, settings)
        timebase, clock = make_timebase(inlet, settings), liblsl.load().local_clock
        inlet.open()
        log.info("Collecting %g s from %r.", duration_s, stream.name)
        missing = round(duration_s * inlet.fs_hz)
        heard_at_s = time.monotonic()
        while missing > 0:
            chunk = inlet.pull(min(missing, math.ceil(_BATCH_S * inlet.fs_hz)))
            if chunk and (chunk := timebase.push(chunk, clock())):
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
