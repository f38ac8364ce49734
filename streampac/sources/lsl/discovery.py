"""Which streams are on the network, and which of them the user means."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from streampac import liblsl, limits
from streampac.errors import StreampacError, listing
from streampac.settings import Settings

log = logging.getLogger(__name__)

LOOK_S = 1.0
"""liblsl asks known peers half a second after its multicast, so a shorter look misses streams."""
WHAT_TO_CHECK = (
    "Check that the sender is running and on this network, and that no firewall or VPN blocks "
    "UDP port 16571 or TCP and UDP ports 16572-16604."
)
_FORMATS = ("undefined", "float32", "double64", "string", "int32", "int16", "int8", "int64")
_LOWEST_RATE_HZ = 20.0
_HANDOVER_S = 1.0
"""A restarted sender may overlap its former self by this much."""


@dataclass(frozen=True)
class Listing:
    """A stream as it answers a search. Its labels take a connection."""

    name: str
    type: str
    n_channels: int
    fs_hz: float
    """As declared; 0 for an irregular stream."""
    format: str
    host: str
    source_id: str
    uid: str
    """New each time the sender starts."""
    created_at_s: float
    """On the sender's clock."""
    handle: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, info: Any) -> Self:
        return cls(
            name=info.name(),
            type=info.type(),
            n_channels=info.channel_count(),
            fs_hz=info.nominal_srate(),
            format=_FORMATS[info.channel_format()],
            host=info.hostname(),
            source_id=info.source_id(),
            uid=info.uid(),
            created_at_s=info.created_at(),
            handle=info,
        )

    @property
    def is_replay(self) -> bool:
        return self.source_id.startswith((liblsl.REPLAY_ID, liblsl.DEMO_ID))

    def __str__(self) -> str:
        return f"{self.name!r} (host {self.host!r}, source id {self.source_id!r})"

    def problem(self, fs_hz: float | None = None) -> str | None:
        """Why it cannot be analysed, at its own rate or at `fs_hz`."""
        if self.format in ("string", "undefined") or self.n_channels < 1:
            return "it carries text, not numbers"
        if self.fs_hz > limits.MAX_RATE_HZ:
            return f"its rate is above the limit of {limits.MAX_RATE_HZ:g} Hz"
        if not (fs_hz or self.fs_hz):
            return "its rate is irregular"
        if (fs_hz or self.fs_hz) < _LOWEST_RATE_HZ:
            return "its rate is too low to carry a fast rhythm"
        return None


def look(wait_s: float = LOOK_S) -> list[Listing]:
    """Every stream that answers in this time."""
    found = map(Listing.of, liblsl.load().resolve_streams(wait_s))
    return sorted(found, key=lambda stream: (stream.name, stream.host, stream.source_id))


class Search:
    """Keeps looking in the background for as long as it exists."""

    def __init__(self) -> None:
        self._resolver = liblsl.load().ContinuousResolver(forget_after=3 * LOOK_S)

    def seen(self) -> list[Listing]:
        return [Listing.of(info) for info in self._resolver.results()]


def wait_for_stream(settings: Settings, ends_s: float = math.inf) -> Listing:
    """Waits visibly. `ends_s` is by `time.monotonic`, and raises `TimeoutError`."""
    said = None
    while not (stream := choose(seen := look(), settings)):
        if (message := waiting_message(seen, settings)) != said:
            log.info("%s", said := message)
        if time.monotonic() > ends_s:
            raise TimeoutError
    return stream


def choose(seen: Sequence[Listing], settings: Settings) -> Listing | None:
    """The one stream that the settings mean, or None if it is not there yet."""
    matching = narrow(seen, settings)
    usable = [stream for stream in matching if not stream.problem(settings.fs)]
    if len(usable) > 1:
        names_differ = len({stream.name for stream in usable}) > 1
        raise StreampacError(
            f"{len(usable)} streams could be meant. Choose one with "
            f"{'--stream, ' if names_differ else ''}--host or --source-id:"
            + "".join(f"\n  {stream}" for stream in usable)
        )
    if matching and not usable and (settings.stream or settings.source_id):
        raise refusal(matching[0], str(matching[0].problem(settings.fs)))
    return usable[0] if usable else None


def successor(seen: Sequence[Listing], lost: Listing, last_heard_s: float) -> Listing | None:
    """The lost stream, or the same sender started again. `last_heard_s` is on its clock.

    A namesake on another host, or one that ran beside it, may well be another participant. A replay
    never takes a live source's place.
    """
    seen = [each for each in seen if lost.is_replay or not each.is_replay]
    namesakes = [each for each in seen if (each.name, each.host) == (lost.name, lost.host)]
    newcomers = [
        each
        for each in namesakes
        if not lost.created_at_s < each.created_at_s < last_heard_s - _HANDOVER_S
    ]
    for candidates in (
        [each for each in namesakes if each.uid == lost.uid],
        [each for each in newcomers if each.source_id == lost.source_id],
        [each for each in newcomers if each.format != "string"],
    ):
        if len(candidates) == 1:
            return candidates[0]
    return None


def refusal(stream: Listing, problem: str) -> StreampacError:
    return StreampacError(
        f"Stream {stream.name!r} cannot be analysed: {problem}. Name the amplifier's stream with "
        "--stream (`streampac streams` lists them). Give a marker stream as --markers, and the "
        "true rate of a regular stream as --fs."
    )


def waiting_message(seen: Sequence[Listing], settings: Settings) -> str:
    """What is being looked for, what was seen instead, and what to check."""
    wanted = f"stream {settings.stream!r}" if settings.stream else "a stream of signals"
    wanted += f" with source id {settings.source_id!r}" if settings.source_id else ""
    wanted += f" on host {settings.host!r}" if settings.host else ""
    others = f"Seen: {listing(map(str, seen))}." if seen else "No LSL stream is visible."
    return f"Waiting for {wanted}. {others} {WHAT_TO_CHECK}"


def narrow(seen: Sequence[Listing], settings: Settings) -> list[Listing]:
    """Those with the name, source id and host that the settings give."""
    return [
        stream
        for stream in seen
        if settings.stream in (None, stream.name)
        and settings.source_id in (None, stream.source_id)
        and (settings.host or stream.host).casefold() == stream.host.casefold()
    ]
