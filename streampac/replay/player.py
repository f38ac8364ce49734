"""Sends a recording as an LSL stream."""

import logging
import math
import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from streampac import liblsl, limits
from streampac.errors import unknown
from streampac.replay.timeline import Piece, pieces
from streampac.settings import Settings
from streampac.sources.files import Recording, open_as_set
from streampac.sources.trigger_channels import TriggerChannels

log = logging.getLogger(__name__)

PIECE_S = 0.002
"""The time between sends. A sample that waits for its piece uses up a trigger's `lead`."""
_OTHER_PIECE_S = 0.005
"""The same at any other speed than 1."""
_BUFFER_S = 60
_LINGER_S = 0.5
"""liblsl discards what a consumer has not pulled by the time the outlet closes."""
_WAIT_SLICE_S = 0.1


def replay_file(
    path: Path, settings: Settings, *, name: str | None, speed: float, loop: bool, wait: bool
) -> None:
    """Until the file or `settings.duration` ends."""
    liblsl.load()
    duration_s = settings.duration or math.inf
    with open_as_set(path, settings, settings.channels) as recording:
        info = recording.info
        name = name or info.name
        # The same replay started again is the same source, to a monitor or a recorder.
        layout = settings.channels, info.labels, info.fs_hz, speed
        source_id = liblsl.source_id(
            "streampac-replay", path.resolve(), settings.select, name, layout
        )
        player = Player(recording, name, source_id, channels=settings.channels, speed=speed)
        log.info(
            "Replaying %.1f s of %d channels at %g Hz as stream %r (source id %s).",
            recording.n_samples / info.fs_hz,
            len(settings.channels or info.labels),
            info.fs_hz,
            name,
            source_id,
        )
        if recording.markers:
            log.info("Its %d markers are in stream %r.", len(recording.markers), f"{name}-markers")
        if wait:
            log.info("Waiting for a consumer.")
        if not wait or player.wait_for_consumer(duration_s):
            piece_s = PIECE_S if speed == 1 else _OTHER_PIECE_S * speed
            with closing(pieces(recording, piece_s, loop=loop)) as timeline:
                player.play(timeline, duration_s)


class Player:
    """Timestamps keep the recording's spacing at any speed, so rate and gaps read true.

    At another speed they leave the clock behind. The stream's description gives the speed, so
    that a monitor does not take that for the data's age.
    """

    def __init__(
        self,
        recording: Recording,
        name: str,
        source_id: str,
        *,
        channels: Sequence[str] = (),
        speed: float = 1.0,
    ) -> None:
        self._pylsl = pylsl = liblsl.load()
        self._speed = speed
        labels = recording.info.labels
        for channel in channels:
            if channel not in labels:
                raise unknown("channel", channel, labels)
        self._rows = [labels.index(channel) for channel in dict.fromkeys(channels or labels)]
        limits.check_size(len(self._rows), recording.info.fs_hz, limits.MIN_WINDOW_S)
        # As doubles, every format's samples arrive exactly as `analyze` reads them.
        info = pylsl.StreamInfo(
            name, "EEG", len(self._rows), recording.info.fs_hz, "double64", source_id
        )
        self._describe(info.desc(), recording, chosen=bool(channels))
        self._markers: Any = None
        if recording.markers:
            marker_info = pylsl.StreamInfo(
                f"{name}-markers",
                "Markers",
                1,
                pylsl.IRREGULAR_RATE,
                "string",
                f"{source_id}-markers",
            )
            self._markers = pylsl.StreamOutlet(marker_info)
        self._outlet = pylsl.StreamOutlet(info, max_buffered=_BUFFER_S)

    def wait_for_consumer(self, timeout_s: float = math.inf) -> bool:
        ends_s = time.monotonic() + timeout_s
        # In slices, as Ctrl-C does not reach into liblsl.
        while not self._outlet.wait_for_consumers(_WAIT_SLICE_S):
            if time.monotonic() > ends_s:
                return False
        return True

    def play(
        self, timeline: Iterable[Piece], duration_s: float = math.inf, lead_s: float = 0.0
    ) -> None:
        """Each piece is due by the clock, so no drift adds up. The first `lead_s` go at once."""
        clock = self._pylsl.local_clock
        start_s = clock() - lead_s
        for piece in timeline:
            times_s = piece.chunk.times_s
            due_s = times_s[-1] / self._speed
            if due_s > duration_s:
                break
            samples, stamps_s = (
                piece.chunk.samples[self._rows].T.copy(),
                (start_s + times_s).tolist(),
            )
            if (early_s := start_s + due_s - clock()) > 0:
                time.sleep(early_s)
            self._outlet.push_chunk(samples, stamps_s)
            for marker in piece.markers:
                self._markers.push_sample([marker.text], start_s + marker.t)
        if any(outlet and outlet.have_consumers() for outlet in (self._outlet, self._markers)):
            time.sleep(_LINGER_S)

    def _describe(self, description: Any, recording: Recording, *, chosen: bool) -> None:
        description.append_child("replay").append_child_value("speed", repr(self._speed))
        channels = description.append_child("channels")
        trigger_rows = TriggerChannels(recording.info).rows
        for row in self._rows:
            label = recording.info.labels[row]
            kind = "EEG"
            if label in recording.info.auxiliary and not chosen:
                kind = "stim" if row in trigger_rows else "misc"
            channel = channels.append_child("channel")
            channel.append_child_value("label", label).append_child_value("type", kind)
