"""Every setting, under the name it has in a settings file. Times are in s, frequencies in Hz."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from streampac import limits
from streampac.settings.bands import parse_axis, parse_target
from streampac.settings.feedback import FeedbackSettings
from streampac.settings.presets import PRESETS, PresetName
from streampac.settings.table import (
    Capped,
    Name,
    Table,
    Word,
    WrittenBand,
    reserved,
    span_within,
    split,
)
from streampac.settings.trigger import TriggerSettings

_Axis: TypeAlias = Annotated[tuple[float, ...], BeforeValidator(parse_axis)]
_WindowLength: TypeAlias = Annotated[float, Field(ge=limits.MIN_WINDOW_S, le=limits.MAX_WINDOW_S)]
_Horizon: TypeAlias = Annotated[float, Field(ge=limits.MIN_WINDOW_S, le=limits.MAX_HORIZON_S)]
_Streams: TypeAlias = Annotated[tuple[Name, ...], Field(max_length=limits.MAX_MARKER_STREAMS)]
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
        if self.fast.high_hz <= 2 * self.slow.low_hz:
            raise ValueError(
                f"the fast band must reach above {2 * self.slow.low_hz:g} Hz, twice the slow "
                "band's bottom, or every lower sideband falls on the slow rhythm"
            )
        return self

    def __str__(self) -> str:
        return f"{self.slow}x{self.fast}" + (f"@{self.phase_channel}" if self.phase_channel else "")


class BlankSettings(Table):
    """The `[blank]` table: what a stimulus spoils."""

    markers: Annotated[tuple[Name, ...], BeforeValidator(split)] = ()
    span: Annotated[tuple[float, float], span_within(limits.MAX_BLANK_S)] | None = None
    """From and to, around each of these markers and each of our own triggers."""

    @model_validator(mode="after")
    def _has_span(self) -> Self:
        if self.markers and self.span is None:
            raise ValueError("say what each marker spoils, such as span = [-0.005, 0.025]")
        return self


class ConditionSettings(Table):
    """The stretches that lie at `span` from each such marker, or else last as long as it does."""

    marker: Name | Annotated[tuple[Name, ...], Field(min_length=1)]
    span: Annotated[tuple[float, float], span_within(limits.MAX_WINDOW_S)] | None = None


_Conditions: TypeAlias = dict[Annotated[Name, reserved("all", "the whole file")], ConditionSettings]


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _preset_name(value: Any) -> Any:
    """Also as it is spelt in America, or with an underscore."""
    if not isinstance(value, str):
        return value
    name = value.strip().lower().replace("_", "-")
    return {"anesthesia": "anaesthesia"}.get(name, name)


class Settings(Table):
    """All settings. `slow`, `fast` and `targets` default to the preset's, as far as the rate
    can carry them.
    """

    # Source
    stream: Name | None = None
    source_id: Name | None = None
    host: Name | None = None
    select: Name | None = None
    events: Path | None = None
    start: Annotated[float, Field(ge=0), Capped] | None = None
    stop: Annotated[float, Field(gt=0), Capped] | None = None
    fs: Annotated[float, Field(gt=0, le=limits.MAX_RATE_HZ)] | None = None
    timestamps: Annotated[Literal["auto", "sender", "arrival"], Word] = "auto"
    input_latency: Annotated[float, Field(ge=0, le=limits.MAX_INPUT_LATENCY_S)] = 0.0
    """From the electrode to the sample's time, which no timestamp shows."""
    markers: Annotated[Name | _Streams | None, BeforeValidator(_single)] = None
    """One marker stream, or several."""

    # Montage
    channels: Annotated[tuple[Name, ...], BeforeValidator(split)] = ()
    reference: Name | None = None
    """`average`, or a channel's label."""
    bipolar: dict[Name, tuple[Name, Name]] = Field({})

    # Analysis
    preset: Annotated[PresetName, BeforeValidator(_preset_name)] | None = None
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
    paper_threshold: Annotated[float, Field(gt=0, le=1e30)] = 1e-3
    surrogates: Annotated[int, Field(ge=0, le=limits.MAX_SURROGATES)] = 0
    seed: Annotated[int, Field(ge=0, le=2**128)] = 0
    horizon: Annotated[_Horizon | Literal["all"], Word] = 60.0
    conditions: Annotated[_Conditions, Field(max_length=limits.MAX_CONDITIONS)] = Field({})
    rules: Annotated[int, Field(ge=1, le=2)] = 2
    """1 is for programs of the first release. See `plan._as_first_released`."""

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
    duration: Annotated[float, Field(gt=0), Capped] | None = None

    @property
    def marker_streams(self) -> tuple[str, ...]:
        names = [self.markers] if isinstance(self.markers, str) else self.markers or ()
        return tuple(dict.fromkeys(names))

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, values: Any) -> Any:
        """Its values count as chosen, so they are stored with a run and override a run's."""
        name = _preset_name(values.get("preset")) if isinstance(values, dict) else None
        return {**PRESETS[name].values, **values} if name in list(PRESETS) else values
