"""Every setting, under the name it has in a settings file. Times are in s, frequencies in Hz."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from streampac import limits
from streampac.settings.fields import (
    Capped,
    CommaSeparated,
    Name,
    NonNegative,
    Number,
    Positive,
    Table,
    Word,
    WrittenBand,
    parse_axis,
    parse_target,
    reserved,
    span_within,
)

MUSCLE = "muscle"
"""The name under which the built-in muscle check inhibits a reward."""
MOST_PHASES = 360
LONGEST_CODE = 32

_Axis: TypeAlias = Annotated[tuple[float, ...], BeforeValidator(parse_axis)]
_WindowLength: TypeAlias = Annotated[float, Field(ge=limits.MIN_WINDOW_S, le=limits.MAX_WINDOW_S)]
_Horizon: TypeAlias = Annotated[float, Field(ge=limits.MIN_WINDOW_S, le=limits.MAX_HORIZON_S)]
_Streams: TypeAlias = Annotated[tuple[Name, ...], Field(max_length=limits.MAX_MARKER_STREAMS)]
_Port: TypeAlias = Annotated[int, Field(ge=0, le=65535)]
_Degrees: TypeAlias = Annotated[float, Field(ge=-360, le=360)]
_Phases: TypeAlias = Annotated[tuple[_Degrees, ...], Field(min_length=1, max_length=MOST_PHASES)]
_Auto: TypeAlias = Annotated[Literal["auto"], Word]
_Byte: TypeAlias = Annotated[int, Field(ge=0, le=255)]
_Code: TypeAlias = (
    _Byte | Annotated[tuple[_Byte, ...], Field(min_length=1, max_length=LONGEST_CODE)]
)

Measure: TypeAlias = Literal["tort", "canolty", "ozkurt", "penny"]
_Measures: TypeAlias = Annotated[tuple[Annotated[Measure, Word], ...], CommaSeparated]
PresetName: TypeAlias = Literal["theta-gamma", "sleep", "anaesthesia", "parkinson"]


class Preset(NamedTuple):
    """A paradigm's usual bands and times. The plan fits the grid and the target to the rate."""

    values: Mapping[str, float]
    """The settings that do not depend on the rate."""
    slow: str
    fast: str
    target_name: str
    target: Mapping[str, object]


DEFAULT_PRESET: PresetName = "theta-gamma"
PRESETS: dict[PresetName, Preset] = {
    "theta-gamma": Preset(
        values={"window": 5, "horizon": 60, "slow_bandwidth": 2},
        slow="4:12:1",
        fast="30:100:1",
        target_name="theta_gamma",
        target={"slow": "4-9", "fast": "35-90"},
    ),
    "sleep": Preset(
        values={"window": 20, "horizon": 300, "slow_bandwidth": 0.2},
        slow="0.4:2:0.2",
        fast="8:20:0.5",
        target_name="slow_spindle",
        target={"slow": "0.4-1.5", "fast": "11-16"},
    ),
    "anaesthesia": Preset(
        values={"window": 30, "horizon": 120, "slow_bandwidth": 0.2},
        slow="0.3:1.5:0.2",
        fast="6:20:0.5",
        target_name="slow_alpha",
        target={"slow": "0.3-1", "fast": "8-14"},
    ),
    # The marker is largely the beta wave's sharp shape, so that is neither rejected nor
    # taken for muscle.
    "parkinson": Preset(
        values={"window": 5, "horizon": 60, "slow_bandwidth": 4, "artefact_scale": 2},
        slow="12:30:2",
        fast="50:200:5",
        target_name="beta_gamma",
        target={"slow": "13-30", "fast": "50-200", "reject": False},
    ),
}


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

    markers: Annotated[tuple[Name, ...], CommaSeparated] = ()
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


class InhibitSettings(Table):
    """A band whose power rules a reward out while it is above a limit."""

    band: WrittenBand
    max_ratio: Positive = 2.0
    """The limit, as a multiple of the band's power in the baseline."""
    max_power: Positive | None = None
    """The limit in squared signal units, in place of `max_ratio`."""

    @model_validator(mode="before")
    @classmethod
    def _from_band(cls, value: Any) -> Any:
        return {"band": value} if isinstance(value, str | list | tuple) else value

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if self.max_power and self.max_ratio != type(self).model_fields["max_ratio"].default:
            raise ValueError("give max_ratio or max_power, not both")
        return self


_Inhibits: TypeAlias = dict[
    Annotated[Name, reserved(MUSCLE, "the built-in check")], InhibitSettings
]


class FeedbackSettings(Table):
    """The `[feedback]` table. Feedback is on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    score: Annotated[Literal["window", "evidence"], Word] = "window"
    """Whether z is computed from the newest window's MI or from that over the horizon."""
    baseline: Positive = 60.0
    load_baseline: Path | None = None
    save_baseline: Path | None = None
    direction: Annotated[Literal["up", "down"], Word] = "up"
    threshold: Annotated[float, Capped] = 2.5
    """In baseline deviations, in the direction of training."""
    reward_rate: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Adapt the threshold so that this share of recent windows passes it."""
    adapt_over: Positive = 60.0
    hysteresis: Annotated[float, Field(ge=0), Capped] = 0.25
    dwell: NonNegative = 0.5
    refractory: Annotated[float, Field(ge=0), Capped] = 0.0
    phase_range: tuple[Number, Number] | None = None
    """Degrees, from the first forwards to the second."""
    muscle: bool = True
    inhibit: Annotated[_Inhibits, Field(max_length=limits.MAX_INHIBIT_BANDS)] = Field({})
    max_age: Annotated[float, Field(gt=0), Capped] = 2.0
    """Live samples that are older on arrival are not analysed, so they earn no reward."""
    sham: Path | None = None


def code_bytes(code: int | tuple[int, ...]) -> bytes:
    """What a trigger box is sent for `code` or `end_code`."""
    return bytes([code] if isinstance(code, int) else code)


class TriggerSettings(Table):
    """The `[trigger]` table. Triggers are on once `target` is set."""

    target: Name | None = None
    channel: Name | None = None
    phase: _Degrees | _Phases | Annotated[Literal["preferred", "random"], Word] = "preferred"
    delay: Annotated[float, Field(ge=0, le=4)] | _Auto = 0.0
    """The time from sending a trigger to its stimulus. `auto` learns it from the echo."""
    echo: Name | None = None
    """A channel of the source in which each stimulus shows."""
    lead: Annotated[float, Field(ge=0, le=1)] | _Auto = "auto"
    """How long before its sending a trigger is decided. Its samples must arrive within this."""
    min_interval: Annotated[float, Field(ge=0.01, le=86_400)] = 1.0
    max_sd: Annotated[float, Field(ge=1, le=180)] = 30.0
    when: Annotated[Literal["always", "coupled", "evidence", "reward", "asleep"], Word] = "always"
    """`coupled` goes by the newest window's verdict, and `evidence` by that over the horizon."""
    min_amplitude: NonNegative | None = None
    """The slow wave's least amplitude, from zero to its peak, in the signal's units."""
    max_count: Annotated[int, Field(ge=1, le=1_000_000_000)] | None = None
    serial: Name | None = None
    """A trigger box's port."""
    baud: Annotated[int, Field(ge=9600, le=12_000_000)] = 115_200
    code: _Code = 1
    """The byte or bytes that begin a pulse."""
    end_code: _Code = 0
    """Those that end it. They are also sent whenever the port is opened."""
    boot_time: Annotated[float, Field(ge=0, le=10)] = 2.0
    """How long the box may be deaf after its port is opened."""
    marker: Name | None = None
    """The text with which the rig reports a stimulus. By default any of `[blank] markers`."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.delay == "auto" and not self.echo:
            raise ValueError('delay = "auto" needs echo, the channel in which each stimulus shows')
        if code_bytes(self.code) == code_bytes(self.end_code):
            raise ValueError("code and end_code must differ, or a pulse has no edge")
        if len(code_bytes(self.code)) > 1 and self.end_code == 0:
            raise ValueError("a code of several bytes needs a list as end_code, to end the pulse")
        return self


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _preset_name(value: Any) -> Any:
    """Accept a preset's name in its American spelling too, or with an underscore."""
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
    """The delay from the electrode to the sample's time, which no timestamp shows."""
    markers: Annotated[Name | _Streams | None, BeforeValidator(_single)] = None
    """One marker stream, or several."""

    # Montage
    channels: Annotated[tuple[Name, ...], CommaSeparated] = ()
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
    """1 is for programs of the first release. See `make_plan`."""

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
        """A preset's values count as chosen, so they are stored with a run and override a run's."""
        name = _preset_name(values.get("preset")) if isinstance(values, dict) else None
        return {**PRESETS[name].values, **values} if name in list(PRESETS) else values
