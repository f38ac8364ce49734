"""Every setting, under the name it has in a settings file. Times are in s, frequencies in Hz."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from streampac import limits
from streampac.settings.bands import parse_axis, parse_target
from streampac.settings.table import Name, NonNegative, Positive, Table, Word, WrittenBand, split
from streampac.settings.trigger import TriggerSettings

_Axis: TypeAlias = Annotated[tuple[float, ...], BeforeValidator(parse_axis)]
_WindowLength: TypeAlias = Annotated[float, Field(ge=limits.MIN_WINDOW_S, le=limits.MAX_WINDOW_S)]
_Port: TypeAlias = Annotated[int, Field(ge=0, le=65535)]

Measure: TypeAlias = Literal["tort", "canolty", "ozkurt", "penny"]
_Measures: TypeAlias = Annotated[tuple[Annotated[Measure, Word], ...], BeforeValidator(split)]


class TargetSettings(Table):
    """A slow band and a fast band to pool into one value."""

    slow: WrittenBand
    fast: WrittenBand
    phase_channel: Name | None = None
    """Take the slow phase from this channel, rather than from each channel itself."""
    measures: _Measures = ()
    reject: bool = True

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        return parse_target(value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if self.fast.low_hz <= 2 * self.slow.high_hz:
            raise ValueError(
                f"the fast band must start above {2 * self.slow.high_hz:g} Hz, twice the slow "
                "band's top, or its lower sideband falls on the slow rhythm"
            )
        return self

    def __str__(self) -> str:
        return f"{self.slow}x{self.fast}" + (f"@{self.phase_channel}" if self.phase_channel else "")


class FeedbackSettings(Table):
    """The `[feedback]` table. Feedback is on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    baseline: Positive = 60.0
    load_baseline: Path | None = None
    save_baseline: Path | None = None
    direction: Annotated[Literal["up", "down"], Word] = "up"
    threshold: float = 2.5
    """In baseline deviations, in the direction of training."""
    reward_rate: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Adapt the threshold so that this share of recent windows passes it."""
    adapt_over: Positive = 60.0
    hysteresis: NonNegative = 0.25
    dwell: NonNegative = 0.5
    refractory: NonNegative = 0.0
    phase_range: tuple[float, float] | None = None
    """Degrees, from the first forwards to the second."""
    max_age: Positive = 2.0
    """Live samples that are older on arrival are not analysed, so they earn no reward."""
    sham: Path | None = None


class BlankSettings(Table):
    """The `[blank]` table: what a stimulus spoils."""

    markers: Annotated[tuple[Name, ...], BeforeValidator(split)] = ()
    span: tuple[float, float] | None = None
    """From and to, around each of these markers and each of our own triggers."""


class Settings(Table):
    """All settings. `slow`, `fast` and `targets` default to what the sampling rate can carry."""

    # Source
    stream: Name | None = None
    source_id: Name | None = None
    host: Name | None = None
    select: Name | None = None
    fs: Annotated[float, Field(gt=0, le=limits.MAX_RATE_HZ)] | None = None
    markers: Name | None = None

    # Montage
    channels: Annotated[tuple[Name, ...], BeforeValidator(split)] = ()
    reference: Name | None = None
    """`average`, or a channel's label."""
    bipolar: dict[Name, tuple[Name, Name]] = Field({})

    # Analysis
    window: Annotated[_WindowLength | Literal["all"], Word] = 5.0
    hop: Annotated[float, Field(ge=limits.MIN_HOP_S, le=limits.MAX_WINDOW_S)] = 0.25
    slow: _Axis | None = None
    fast: _Axis | None = None
    slow_bandwidth: Annotated[float, Field(gt=0, le=20)] = 2.0
    targets: Annotated[dict[Name, TargetSettings], Field(max_length=limits.MAX_TARGETS)] = Field({})
    measures: _Measures = ()
    map: bool = True
    profile: Annotated[Literal["live", "paper"], Word] = "live"
    mains: Annotated[Literal["auto", "50", "60", "off"], Word] = "auto"
    alpha: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    paper_threshold: Positive = 1e-3
    surrogates: Annotated[int, Field(ge=0, le=limits.MAX_SURROGATES)] = 0
    seed: Annotated[int, Field(ge=0)] = 0
    horizon: Annotated[Positive | Literal["all"], Word] = 60.0
    rules: Annotated[int, Field(ge=1, le=2)] = 2
    """1 analyses and rewards as release 0.1 did, which is how its recorded runs are read."""

    # Quality
    min_usable: Annotated[float, Field(ge=0.3, le=1)] = 0.6
    artefact_scale: Annotated[float, Field(ge=0.25, le=1000)] = 1.0
    """Multiplies the size from which something is an artefact."""
    stimulation_rate: Annotated[float, Field(ge=5, le=10_000)] | None = None
    blank: BlankSettings = BlankSettings()

    feedback: FeedbackSettings = FeedbackSettings()
    trigger: TriggerSettings = TriggerSettings()

    # Outputs
    mqtt: Name = "embedded"
    mqtt_port: _Port = 1883
    mqtt_control: bool = False
    dashboard: Annotated[_Port | Literal["off"], Word] = 5006
    bind: Name = "127.0.0.1"
    name: Name | None = None
    """Stands for the stream's name in topics and outlets, so that monitors can share a stream."""
    lsl_out: bool = False
    osc: Name | None = None
    record: Path | None = None
    duration: Positive | None = None
