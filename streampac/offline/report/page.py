"""The page round the figures: results by channel, target and condition, and the settings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bokeh.resources import Resources
from jinja2 import Environment, PackageLoader

from streampac.messages import Landing, Meta
from streampac.offline.report.data import ReportData
from streampac.offline.report.figures import View, condition_colour, empty_figures, script
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots.frames import round_up
from streampac.plots.labels import PHASE_CONVENTION, degrees, describe, frequencies, number
from streampac.plots.style import LIGHT
from streampac.plots.tallies import RAREST_SHOWN, angle_deg
from streampac.settings import Settings
from streampac.settings.save import settings_toml
from streampac.version import __version__

_LIVE_ONLY = {"mqtt", "mqtt_port", "mqtt_control", "dashboard", "bind", "lsl_out", "osc", "record"}
_MOST_STRETCHES = 12


def render(recordings: Sequence[ReportData], failures: Mapping[str, str]) -> str:
    """The HTML that follows the doctype. `failures` gives the reason for each missing file."""
    views = [
        View(data, channel, target)
        for data in recordings
        for channel in data.tallies.channels
        for target in data.tallies.meta.targets
    ]
    plots = empty_figures(recordings)
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    return templates.get_template("page.html").render(
        version=__version__,
        variables=LIGHT.css_variables(),
        bokeh=Resources("inline", components=["bokeh"]).render_js(),
        script=script(plots, views),
        figures=list(plots),
        rarest=f"{RAREST_SHOWN:.0%}",
        convention=PHASE_CONVENTION,
        recordings=recordings,
        views=views,
        failures=failures,
        frequencies=frequencies,
        rows_of=_rows,
        windows_of=_windows,
        triggers_of=_triggers,
        settings_of=_settings,
    )


def _settings(meta: Meta) -> str:
    """As a file that gives the same results again."""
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
    return settings_toml(Settings.model_validate(used | fitted))


def _rows(view: View) -> Iterator[dict[str, Any]]:
    """The table of evidence, by condition. `bar` is the MI in its interval, in % of the scale."""
    summary = view.data.summary
    top_mi = round_up(max(0.1, *(each.mi_high or 0 for each in summary.evidence.values())))
    for index, (condition, found) in enumerate(view.evidence.items()):
        key, bar = (view.channel, view.target, condition), (found.mi_low, found.mi, found.mi_high)
        q, rejection = summary.q.get(key), summary.rejections.get(key)
        yield {
            "name": condition,
            "colour": condition_colour(index),
            "evidence": found,
            "text": describe(found, precise=True),
            "q": "" if q is None else f"{q:.2g}",
            "bar": [round(100 * each / top_mi, 1) for each in bar if each is not None],
            "usable": f"{found.seconds / summary.length_s:.0%}",
            "rejection": rejection,
            "stretches": rejection and _stretches(rejection.stretches),
        }


def _stretches(stretches: Sequence[tuple[float, float]]) -> str:
    """Their total length, and the times of the longest."""
    longest = sorted(sorted(stretches, key=lambda each: each[0] - each[1])[:_MOST_STRETCHES])
    times = ", ".join(f"{start:z.0f}\u2013{end:z.0f} s" for start, end in longest)
    more = f", and {len(stretches) - len(longest)} shorter" if len(longest) < len(stretches) else ""
    return f"{sum(end - start for start, end in stretches):.0f} s in all: {times}{more}"


def _triggers(data: ReportData) -> dict[str, str]:
    landings = [each for each in data.triggers if isinstance(each, Landing)]
    per_minute, bias_deg, spread_deg = summarize(
        landings, len(data.triggers), data.summary.length_s
    )
    n_measured = sum(each.echo_t is not None for each in landings)
    kinds = {
        "measured by the echo": n_measured,
        "only inferred: without an echo, delays in the rig do not show": len(landings) - n_measured,
    }
    return {
        "Triggers": str(len(data.triggers)),
        "Landings": "; ".join(f"{n} {kind}" for kind, n in kinds.items() if n) or "none",
        "Rate": f"{per_minute:.1f} a minute",
        "Bias": degrees(bias_deg, 1),
        "Spread": degrees(spread_deg, 1),
    }


def _windows(view: View) -> dict[str, Any]:
    qualities, tally = view.tallies.qualities, view.tallies.targets[view.target]
    n_valid = tally.verdicts.total()
    return {
        "valid": f"{n_valid} of {qualities.total()}",
        "faults": ", ".join(f"{n} {cause}" for cause, n in qualities.items() if cause != "ok"),
        "shares": [
            number(100 * tally.verdicts[verdict] / n_valid if n_valid else None, unit="%")
            for verdict in ("coupled", "harmonic", "intermodulation")
        ],
        "mi": number(tally.mi / n_valid if n_valid else None, 3),
        "phase": degrees(angle_deg(tally.coupled_direction) if tally.coupled_mi else None),
    }
