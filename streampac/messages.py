"""Everything streampac reports. `encode` gives the strict JSON that users receive."""

from typing import Any, Literal, TypeAlias

import msgspec

from streampac.settings import Band

SCHEMA = 1
HEALTHY_OUTPUTS = ("connected", "recording", "sending", "waiting")
"""The states in `Status.outputs` that need nobody's attention."""
BIPHASIC_MI = 0.7

Verdict: TypeAlias = Literal["coupled", "none", "harmonic", "intermodulation", "invalid"]
CouplingType: TypeAlias = Literal["monophasic", "biphasic"]
Quality: TypeAlias = Literal["ok", "gap", "flat", "clipped", "artefact", "stale"]
TriggerState: TypeAlias = Literal["decided", "sent", "dropped"]
State: TypeAlias = Literal["waiting", "filling", "running", "stalled", "offline"]


class Message(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Immutable. A field that has a default is left out of the JSON while it holds it."""


class Evidence(Message, frozen=True, kw_only=True):
    """A target over the horizon. Intervals are 95%."""

    seconds: float
    """Of usable signal."""
    mi: float | None
    mi_low: float | None
    mi_high: float | None
    phase_deg: float | None
    phase_ci_deg: float | None
    """Each way."""
    p: float | None
    verdict: Verdict
    waveform: float | msgspec.UnsetType | None = msgspec.UNSET
    """As a target's."""


NO_EVIDENCE = Evidence(
    seconds=0.0,
    mi=None,
    mi_low=None,
    mi_high=None,
    phase_deg=None,
    phase_ci_deg=None,
    p=None,
    verdict="invalid",
    waveform=None,
)


class Target(Message, frozen=True, kw_only=True):
    """One model pooled over a slow band and a fast band."""

    mi: float | None
    phase_deg: float | None
    """Slow phase at which fast amplitude peaks: 0 at the peak, 90 falling, ±180 at the trough."""
    p: float | None
    type: CouplingType | None
    verdict: Verdict
    waveform: float | msgspec.UnsetType | None = msgspec.UNSET
    """The share of the coupling that the slow wave's shape accounts for. Null where untested."""
    measures: dict[str, float | None] | None = None
    evidence: Evidence | None = None


INVALID_TARGET = Target(mi=None, phase_deg=None, p=None, type=None, verdict="invalid")


class Pair(Message, frozen=True, kw_only=True):
    """A point of the grid whose model has all three term clusters and is within bounds."""

    slow_hz: float
    fast_hz: float
    mi: float
    phase_deg: float
    type: CouplingType
    verdict: Verdict
    discriminator: int
    """The paper's D: +1 where the carrier stands out more than the MI does, otherwise -1."""
    p: float | None = None
    """From surrogates, where they were asked for."""


class Feedback(Message, frozen=True, kw_only=True):
    """What the participant is to be shown."""

    state: Literal["baseline", "running"]
    z: float | None
    reward: bool
    threshold: float | None = None
    """In z, signed: negative when training down."""
    threshold_mi: float | None = None
    progress: float | None = None
    """Share of the baseline that has been collected."""
    paused: bool = False
    inhibited: tuple[str, ...] = ()
    """What rules a reward out just now: `muscle`, or the names of inhibit bands."""


class Trigger(Message, frozen=True, kw_only=True):
    """A stimulus that is due. It is sent `delay` before `t`."""

    t: float
    """When it should land, on the updates' clock."""
    phase_deg: float
    """The slow phase that is aimed at."""
    sd_deg: float
    """The expected circular deviation from that."""
    unix_t: float | None = None
    """`t` on this computer's wall clock. Only a trigger that is being sent has it."""


class Landing(Trigger, frozen=True, kw_only=True):
    """A trigger, once enough signal has followed it to tell its true phase."""

    landed_deg: float
    echo_t: float | None = None
    """When the stimulus showed in the signal. With it `landed_deg` is measured, not inferred."""


class Update(Message, frozen=True, kw_only=True):
    """One channel's result for one window."""

    schema: int
    seq: int
    """The hop's number, from 0. It is the same on every channel, and skipped hops use theirs up."""
    channel: str
    t: float
    """Time of the window's last sample, in seconds."""
    quality: Quality
    usable: float = 1
    """The share of the window that is free of faults."""
    targets: dict[str, Target]
    pairs: tuple[Pair, ...]
    mapped: bool = True
    """False where the map is off or was put off under load; `pairs` is then empty."""
    feedback: Feedback | None = None
    true_feedback: Feedback | None = None
    """In a sham run, what `feedback` would have been."""
    triggers: tuple[Trigger, ...] = ()
    """Those decided since this channel's last update."""
    landings: tuple[Landing, ...] = ()
    """Earlier ones, whose true phase has become known since then."""


class Preview(Message, frozen=True, kw_only=True):
    """One channel's window, thinned out for display. It is not fit for analysis."""

    seq: int
    channel: str
    t: float
    trace: tuple[float | None, ...]
    """Evenly spread over the window, in the source's units, less the mean. Null where missing."""
    spectrum_hz: tuple[float, ...]
    spectrum_db: tuple[float, ...]
    """Power density of the usable signal, relative to 1 unit²/Hz. Empty with next to none."""
    holes: tuple[tuple[float, float], ...] = ()
    """From and to of each stretch that was left out, in seconds from `t`."""


class EvidenceMap(Message, frozen=True, kw_only=True):
    """One channel's grid over the horizon. Each table is by slow and then by fast frequency."""

    channel: str
    t: float
    """Of the newest window in it."""
    seconds: float
    """Of usable signal."""
    slow_hz: tuple[float, ...]
    fast_hz: tuple[float, ...]
    mi: tuple[tuple[float | None, ...], ...]
    """On a target's scale. Null, and `invalid`, where the fast frequency is too near the slow."""
    phase_deg: tuple[tuple[float | None, ...], ...]
    verdict: tuple[tuple[Verdict, ...], ...]
    """`alpha` holds for the whole map."""
    p: tuple[tuple[float | None, ...], ...] = ()
    """Each cell's own, not corrected for the number of cells. Only a whole recording's has it."""


class TargetMessage(Target, frozen=True, kw_only=True):
    """A target on its own topic."""

    seq: int
    t: float
    quality: Quality
    usable: float = 1


class FeedbackMessage(Feedback, frozen=True, kw_only=True):
    """What the feedback channel delivers. Nothing in it tells a sham run from a true one."""

    seq: int
    t: float


class TriggerStatus(Message, frozen=True, kw_only=True):
    """How the sending of triggers is doing, since the monitor started."""

    sent: int
    dropped: int
    """Decided, but too late to send, or cancelled."""
    delay_ms: float | None
    """From sending to the stimulus' marker: the median of the latest. Null without any."""
    jitter_ms: float | None
    """Their standard deviation."""
    paused: bool = False
    held: str | None = None
    """Why no trigger is being sent just now, as a sentence."""
    lead_ms: float | None = None
    """The `lead` in use."""
    landings: Literal["inferred", "measured"] = "inferred"
    """`measured` while stimuli are found on the `echo` channel."""
    echo_delay_ms: float | None = None
    """From sending to the echo: the median of the latest."""


class ClockStatus(Message, frozen=True, kw_only=True):
    """Where the samples' times come from."""

    source: Literal["sender", "arrival"]
    """The stream's own timestamps, or the times at which its samples arrived."""
    jitter_ms: float
    """How much later than the promptest a chunk usually arrives."""
    sd_ms: float
    """The expected error of a sample's time, but for the amplifier's own latency."""
    detail: str | None = None
    """What is amiss with the stream's timestamps, as a sentence."""


class Status(Message, frozen=True, kw_only=True):
    """How the monitor is doing. The counters are of hops, since it started."""

    state: State
    detail: str | None = None
    """Why it is waiting or stalled, or a standing warning."""
    published: int
    invalid: int
    """Hops in which no channel was valid. They are not counted as published."""
    skipped: int
    maps_skipped: int
    """Counted per channel."""
    overloaded: bool
    data_age_s: float | None
    """Time since the newest sample."""
    latency_ms: float | None
    """From the last window's last sample to its targets."""
    measured_fs_hz: float | None
    outputs: dict[str, str]
    """Each output's state, such as {"mqtt": "connected", "record": "disk full"}."""
    triggers: TriggerStatus | None = None
    clock: ClockStatus | None = None


class TargetBands(Message, frozen=True, kw_only=True):
    """Where a target lies, in Hz."""

    slow_hz: Band
    fast_hz: Band


class Meta(Message, frozen=True, kw_only=True):
    """What is being analysed, and how. Sent again whenever the source is connected."""

    schema: int
    version: str
    stream: str
    fs_hz: float
    window_s: float
    hop_s: float
    channels: tuple[str, ...]
    slow_hz: tuple[float, ...]
    fast_hz: tuple[float, ...]
    targets: dict[str, TargetBands]
    feedback_target: str | None
    feedback_channel: str | None
    """The channel whose feedback drives the participant's view and the reward markers."""
    settings: dict[str, Any]


class Event(Message, frozen=True, kw_only=True):
    """Something that happened during a run, on the same clock as the updates."""

    t: float
    kind: Literal["marker", "note", "restart_baseline", "pause", "resume", "state", "warning"]
    text: str = ""


class Command(Message, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An operator's request, from the dashboard or the control topic."""

    action: Literal["restart_baseline", "pause", "resume", "note"]
    text: str = ""


def coupling_type(mi: float) -> CouplingType:
    """Above an MI of 0.7 the fast rhythm bursts twice in each slow cycle."""
    return "biphasic" if mi > BIPHASIC_MI else "monophasic"


encode = msgspec.json.Encoder().encode
