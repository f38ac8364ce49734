"""How numbers and results are written on a page."""

from dataclasses import dataclass

from streampac.messages import Evidence, Pair, Target, TargetBands, Verdict

PHASE_CONVENTION = "0° peak, 90° falling, ±180° trough"
NO_VALUE = "\u2014"
TIMES = "\u00d7"

_SMALLEST_P = 0.001
_VERDICTS: dict[Verdict, str] = {
    "coupled": "Coupled",
    "none": "Not coupled",
    "harmonic": "Harmonic",
    "intermodulation": "Intermodulation",
    "invalid": "Invalid",
}


@dataclass(frozen=True)
class Description:
    """A result as text. Whatever the result does not have is `NO_VALUE`, or else empty."""

    verdict: str
    mi: str
    mi_range: str
    phase: str
    phase_range: str
    p: str
    waveform: str


def describe(result: Evidence | Target, *, precise: bool = False) -> Description:
    """Write out one window's result, or the evidence with its intervals.

    `precise` is for tables. It gives MI a third decimal, and p however small it is.
    """
    digits = 3 if precise else 2
    phase, mi_range, phase_range = degrees(result.phase_deg), "", ""
    if isinstance(result, Evidence):
        if result.mi_low is not None:
            mi_range = f"{number(result.mi_low, digits)}\u2013{number(result.mi_high, digits)}"
        if result.phase_ci_deg is not None and result.phase_ci_deg >= 180:
            phase, phase_range = NO_VALUE, "any phase"
        elif result.phase_ci_deg is not None:
            phase_range = f"± {degrees(result.phase_ci_deg)}"
    return Description(
        verdict=_VERDICTS[result.verdict],
        mi=number(result.mi, digits),
        mi_range=mi_range,
        phase=phase,
        phase_range=phase_range,
        p=_p(result.p, precise=precise),
        waveform=f"{result.waveform:.0%}" if isinstance(result.waveform, int | float) else "",
    )


def _p(p: float | None, *, precise: bool) -> str:
    if p is None:
        return ""
    if precise:
        return f"{p:.2g}"
    return f"p < {_SMALLEST_P}" if p < _SMALLEST_P else f"p = {p:.3f}"


def frequencies(of: TargetBands | Pair) -> str:
    """The slow and the fast band of a target, or the two frequencies of a pair."""
    if isinstance(of, Pair):
        return f"{of.slow_hz:g} {TIMES} {of.fast_hz:g} Hz"
    return f"{of.slow_hz} {TIMES} {of.fast_hz} Hz"


def number(value: float | None, digits: int = 0, unit: str = "") -> str:
    """Write a number with a true minus sign, and never as a negative zero."""
    return NO_VALUE if value is None else f"{value:z.{digits}f}{unit}".replace("-", "\u2212")


def degrees(value: float | None, digits: int = 0) -> str:
    return number(value, digits, "°")


def seconds(duration_s: float) -> str:
    """Write a duration briefly enough to be read at a glance."""
    if duration_s < 10:
        return f"{duration_s:z.1f} s"
    return f"{duration_s:.0f} s" if duration_s < 120 else f"{duration_s / 60:.0f} min"
