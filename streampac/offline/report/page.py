"""The page round the figures: results by channel and target, and the settings."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from bokeh.embed import components
from bokeh.resources import Resources
from jinja2 import Environment

from streampac.offline.report.figures import figures, target_colour
from streampac.offline.tallies import RAREST_SHOWN, ChannelTallies, Tallies, degrees
from streampac.plots import colours
from streampac.plots.figures import DARK
from streampac.plots.frame import NO_VALUE, PHASE_CONVENTION
from streampac.settings import Settings
from streampac.settings.save import settings_toml
from streampac.version import __version__

_LIVE_ONLY = {"mqtt", "mqtt_port", "mqtt_control", "dashboard", "bind", "lsl_out", "osc", "record"}


def render(summaries: Sequence[Tallies], failures: Mapping[str, str]) -> str:
    """The HTML that follows the doctype. `failures` gives the reason for each missing file."""
    script, div = components(figures(summaries), theme=DARK)
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return (
        Environment(autoescape=True)
        .from_string(source)
        .render(
            version=__version__,
            variables=colours.css_variables(),
            bokeh=Resources("inline", components=["bokeh", "bokeh-widgets"]).render_js(),
            script=script,
            figures=div,
            has_map=any(summary.meta.slow_hz for summary in summaries),
            rarest=f"{RAREST_SHOWN:.0%}",
            convention=PHASE_CONVENTION,
            files=[_file(summary) for summary in summaries],
            failures=failures,
        )
    )


def _file(summary: Tallies) -> dict[str, Any]:
    meta = summary.meta
    used = {name: value for name, value in meta.settings.items() if name not in _LIVE_ONLY}
    bands = {name: f"{b.slow_hz}x{b.fast_hz}" for name, b in meta.targets.items()}
    fitted = {
        "fs": meta.fs_hz,
        "slow": meta.slow_hz or None,
        "fast": meta.fast_hz or None,
        "targets": used["targets"] or ({} if used["preset"] else bands),
    }
    if not meta.feedback_target:
        del used["feedback"]
    return {
        "name": summary.file,
        "meta": meta,
        "settings": settings_toml(Settings.model_validate(used | fitted)),
        "rows": [
            {"channel": name, "target": target, "colour": target_colour(number)}
            | {"bands": bands[target], **_results(channel, target)}
            for name, channel in summary.channels.items()
            for number, target in enumerate(meta.targets)
        ],
    }


def _results(channel: ChannelTallies, target: str) -> dict[str, Any]:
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
        "phase": f"{degrees(tally.coupled_direction):.0f}°" if tally.coupled_mi else NO_VALUE,
    }
