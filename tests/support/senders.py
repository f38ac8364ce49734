"""Simulated amplifiers, whose samples' true times are known. Nothing here waits or sends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streampac.stream import Chunk

START_S = 1000.0
UNIX_S = 1.7e9
TRANSPORT_S = 0.0003


class Sent(NamedTuple):
    numbers: np.ndarray
    """Each sample's true number, lost ones counted."""
    true_s: np.ndarray
    stamps_s: np.ndarray
    arrived_s: float

    def chunk(self):
        return Chunk(np.array([self.numbers, self.true_s], float), self.stamps_s)


@dataclass(frozen=True)
class Sender:
    """It stamps the last sample of a packet, and LSL spaces the others by the declared rate."""

    fs_hz: float = 1000
    packet: int = 8
    stamps: str = "true"
    """Or `sending`, `count` (of the samples sent), `unix` or `ms`."""
    speed: float = 1
    """The true rate over the declared one."""
    jitter_s: float = 0
    interval_s: float = 0
    """A radio sends only at multiples of this."""
    latency_s: float = 0
    lost_every_s: float = 0
    error_s: object = None
    """What is added to the stamp, as a function of the time since the start."""

    def send(self, seconds=40, seed=0):
        rng, sent_s, n_sent = np.random.default_rng(seed), 0, 0
        for first in range(0, int(seconds * self.fs_hz), self.packet):
            numbers, since_s = first + np.arange(self.packet), first / self.fs_hz
            true_s = START_S + numbers / (self.fs_hz * self.speed)
            delay_s = self.latency_s + rng.exponential(self.jitter_s + 5e-5)
            waited_s = -true_s[-1] % self.interval_s if self.interval_s else 0
            sent_s = max(sent_s + 1e-5, true_s[-1] + waited_s + delay_s)
            every_s = self.lost_every_s
            if every_s and since_s > 1 and since_s % every_s < self.packet / self.fs_hz:
                continue
            n_sent += self.packet
            stamp_s = {
                "true": true_s[-1],
                "sending": sent_s,
                "count": START_S + (n_sent - 1) / self.fs_hz,
                "unix": true_s[-1] + UNIX_S,
                "ms": 1000 * (true_s[-1] + UNIX_S),
            }[self.stamps] + (self.error_s(since_s) if self.error_s else 0)
            stamps_s = stamp_s - np.arange(self.packet)[::-1] / self.fs_hz
            yield Sent(numbers, true_s, stamps_s, float(sent_s) + TRANSPORT_S)


AMPLIFIERS = {
    "exact": Sender(packet=4),
    "chunks": Sender(packet=32, stamps="sending"),
    "long chunks": Sender(packet=100, stamps="sending"),
    "bluetooth": Sender(256, 12, "sending", jitter_s=0.015),
    "bluetooth with losses": Sender(256, 12, "sending", jitter_s=0.008, lost_every_s=6),
    "true stamps over a jittery link": Sender(256, 12, jitter_s=0.015, lost_every_s=6),
    "late stamps": Sender(error_s=lambda t: 0.003 * (t % 1 < 0.008)),
    "ahead": Sender(error_s=lambda t: 0.04),
    "ahead once": Sender(error_s=lambda t: 0.09 * (15 <= t < 15.3)),
    "fast counter": Sender(stamps="count", speed=1.001),
    "slow counter": Sender(stamps="count", speed=0.999),
    "counter with losses": Sender(256, 12, "count", jitter_s=0.003, lost_every_s=6),
    "milliseconds": Sender(stamps="ms"),
    "unix time": Sender(stamps="unix"),
    "unix time with losses": Sender(256, 12, "unix", jitter_s=0.008, lost_every_s=6),
    "30 kHz": Sender(30_000, 300, "sending", jitter_s=0.001),
    "single samples": Sender(250, 1, "sending", jitter_s=0.002),
}
