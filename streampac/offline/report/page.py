"""The page round the figures: results by channel, target and condition, and the settings."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from bokeh.embed import components
from bokeh.resources import Resources
from jinja2 import Environment

from streampac.messages import Evidence, Landing
from streampac.offline.report.axes import condition_colour
from streampac.offline.report.data import RAREST_SHOWN, ChannelTallies, ReportData, degrees
from streampac.offline.report.figures import View, bands, figures, views_of
from streampac.offline.summary import WHOLE
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots import colours
from streampac.plots.figures import DARK, round_up
from streampac.plots.frame import NO_VALUE, PHASE_CONVENTION, signed
from streampac.settings import Settings
from streampac.settings.save import settings_toml
from streampac.version import __version__

_LIVE_ONLY = {"mqtt", "mqtt_port", "mqtt_control", "dashboard", "bind", "lsl_out", "osc", "record"}


def render(portraits: Sequence[ReportData], failures: Mapping[str, str]) -> str:
    """The HTML that follows the doctype. `failures` gives the reason for each missing file."""
    by_file = [views_of(portrait) for portrait in portraits]
    script, divs = components(figures([view for views in by_file for view in views]), theme=DARK)
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    files = [
        _file(portrait) | {"views": list(map(_view, views))}
        for portrait, views in zip(portraits, by_file, strict=True)
    ]
    return (
        Environment(autoescape=True)
        .from_string(source)
        .render(
            version=__version__,
            variables=colours.css_variables(),
            bokeh=Resources("inline", components=["bokeh", "bokeh-widgets"]).render_js(),
            script=script,
            figures=divs,
            rarest=f"{RAREST_SHOWN:.0%}",
            convention=PHASE_CONVENTION,
            files=files,
            views=[view for file in files for view in file["views"]],
            failures=failures,
        )
    )


def _file(portrait: ReportData) -> dict[str, Any]:
    meta = portrait.tallies.meta
    used = {name: value for name, value in meta.settings.items() if name not in _LIVE_ONLY}
    written = {name: f"{b.slow_hz}x{b.fast_hz}" for name, b in meta.targets.items()}
    fitted = {
        "fs": meta.fs_hz,
        "slow": meta.slow_hz or None,
        "fast": meta.fast_hz or None,
        "targets": used["targets"] or ({} if used["preset"] else written),
    }
    if not meta.feedback_target:
        del used["feedback"]
    return {
        "name": portrait.tallies.file,
        "meta": meta,
        "settings": settings_toml(Settings.model_validate(used | fitted)),
        "length_s": portrait.length_s,
    }


def _view(view: View) -> dict[str, Any]:
    portrait, found = view.portrait, view.evidence
    top_mi = round_up(max(0.1, *(each.mi_high or 0 for each in portrait.summary.values())))
    return {
        "channel": view.channel,
        "target": view.target,
        "bands": bands(view),
        "usable": f"{found[WHOLE].seconds / portrait.length_s:.0%}",
        "conditions": [
            {"name": name, "colour": condition_colour(number), **_evidence(evidence, top_mi)}
            for number, (name, evidence) in enumerate(found.items())
        ],
        "windows": _windows(portrait.tallies.channels[view.channel], view.target),
        "triggers": _triggers(portrait),
    }


def _evidence(found: Evidence, top_mi: float) -> dict[str, Any]:
    """`bar` has the interval's ends and the MI, as percentages of the file's scale."""
    shown: dict[str, Any] = {"verdict": found.verdict, "seconds": f"{found.seconds:.0f} s"}
    low, mi, high, phase_deg, p = found.mi_low, found.mi, found.mi_high, found.phase_deg, found.p
    if low is None or mi is None or high is None or phase_deg is None or p is None:
        return shown | dict.fromkeys(("mi", "phase", "p", "waveform"), NO_VALUE)
    half_deg = found.phase_ci_deg or 0
    return shown | {
        "mi": f"{mi:.3f} ({low:.3f} to {high:.3f})",
        "bar": [round(100 * each / top_mi, 1) for each in (low, mi, high)],
        "phase": f"{signed(phase_deg)}° ± {half_deg:.0f}°" if half_deg < 180 else "any",
        "p": f"{p:.2g}",
        "waveform": f"{found.waveform:.0%}" if isinstance(found.waveform, float) else NO_VALUE,
    }


def _triggers(portrait: ReportData) -> dict[str, str]:
    landings = [each for each in portrait.triggers if isinstance(each, Landing)]
    per_minute, bias_deg, spread_deg = summarize(
        landings, len(portrait.triggers), portrait.length_s
    )
    return {
        "Triggers": f"{len(portrait.triggers)}, of which {len(landings)} were measured",
        "Rate": f"{per_minute:.1f} a minute",
        "Bias": NO_VALUE if bias_deg is None else f"{signed(bias_deg, 1)}°",
        "Spread": NO_VALUE if spread_deg is None else f"{spread_deg:.1f}°",
    }


def _windows(channel: ChannelTallies, target: str) -> dict[str, Any]:
    tally = channel.targets[target]
    n_valid = tally.verdicts.total()
    faults = [f"{count} {cause}" for cause, count in channel.qualities.items() if cause != "ok"]
    return {
        "valid": f"{n_valid} of {channel.qualities.total()}",
        "faults": ", ".join(faults),
        "shares": [
            f"{tally.verdicts[verdict] / n_valid:.0%}" if n_valid else NO_VALUE
            for verdict in ("coupled", "harmonic", "intermodulation")
        ],
        "mi": f"{tally.mi / n_valid:.3f}" if n_valid else NO_VALUE,
        "phase": f"{signed(degrees(tally.coupled_direction))}°" if tally.coupled_mi else NO_VALUE,
    }
