"""The page round the figures: results by channel, target and condition, and the settings."""

from collections.abc import Mapping, Sequence
from typing import Any

from bokeh.resources import Resources
from jinja2 import Environment, PackageLoader

from streampac.messages import Evidence, Landing
from streampac.offline.report.data import ReportData
from streampac.offline.report.figures import View, condition_colour, empty_figures, script
from streampac.offline.summary import WHOLE
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots.labels import PHASE_CONVENTION, degrees, describe, frequencies, number
from streampac.plots.style import LIGHT, round_up
from streampac.plots.tallies import RAREST_SHOWN, angle_deg
from streampac.settings import Settings
from streampac.settings.save import settings_toml
from streampac.version import __version__

_LIVE_ONLY = {"mqtt", "mqtt_port", "mqtt_control", "dashboard", "bind", "lsl_out", "osc", "record"}
_MOST_STRETCHES = 12


def render(recordings: Sequence[ReportData], failures: Mapping[str, str]) -> str:
    """Write the report.

    Parameters
    ----------
    recordings
        What was found in each file. There is at least one.
    failures
        For each file that could not be analysed, the reason.

    Returns
    -------
    str
        The HTML that follows the doctype. It loads nothing else.
    """
    by_file = [
        [
            View(data, c, target)
            for c in data.tallies.channels
            for target in data.tallies.meta.targets
        ]
        for data in recordings
    ]
    files = [
        _file(data) | {"views": [_view(view, len(recordings)) for view in views]}
        for data, views in zip(recordings, by_file, strict=True)
    ]
    plots = empty_figures(recordings)
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    return templates.get_template("page.html").render(
        version=__version__,
        variables=LIGHT.css_variables(),
        bokeh=Resources("inline", components=["bokeh"]).render_js(),
        script=script(plots, [view for views in by_file for view in views]),
        figures=list(plots),
        rarest=f"{RAREST_SHOWN:.0%}",
        convention=PHASE_CONVENTION,
        files=files,
        views=[view for file in files for view in file["views"]],
        failures=failures,
    )


def _file(data: ReportData) -> dict[str, Any]:
    meta = data.tallies.meta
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
        "name": data.tallies.file,
        "note": data.note,
        "meta": meta,
        "settings": settings_toml(Settings.model_validate(used | fitted)),
        "length_s": data.summary.length_s,
    }


def _view(view: View, n_files: int) -> dict[str, Any]:
    data, found = view.data, view.evidence
    name = f"{view.channel}: {view.target}" if len(view.meta.targets) > 1 else view.channel
    top_mi = round_up(max(0.1, *(each.mi_high or 0 for each in data.summary.evidence.values())))
    trace = data.tallies.signals[view.channel].preview()
    return {
        "name": f"{data.tallies.file}: {name}" if n_files > 1 else name,
        "channel": view.channel,
        "target": view.target,
        "bands": frequencies(view.bands),
        "usable": f"{found[WHOLE].seconds / data.summary.length_s:.0%}",
        "conditions": [
            _row(view, condition, top_mi) | {"colour": condition_colour(index)}
            for index, condition in enumerate(found)
        ],
        "trace_end": number(trace.t if trace else None, 1, " s"),
        "windows": _windows(view),
        "triggers": _triggers(data),
    }


def _row(view: View, condition: str, top_mi: float) -> dict[str, Any]:
    """A row of the table of evidence."""
    evidence, key = view.evidence[condition], (view.channel, view.target, condition)
    q, rejection = view.data.summary.q.get(key), view.rejection(condition)
    return {
        "name": condition,
        "evidence": evidence,
        "text": describe(evidence, precise=True),
        "q": "" if q is None else f"{q:.2g}",
        "bar": _bar(evidence, top_mi),
        "rejection": rejection,
        "stretches": _stretches(rejection.stretches if rejection else ()),
    }


def _stretches(stretches: Sequence[tuple[float, float]]) -> str:
    """Their total length, and the times of the longest."""
    longest = sorted(sorted(stretches, key=lambda each: each[0] - each[1])[:_MOST_STRETCHES])
    times = ", ".join(f"{start:z.0f}\u2013{end:z.0f} s" for start, end in longest)
    more = f", and {len(stretches) - len(longest)} shorter" if len(longest) < len(stretches) else ""
    return f"{sum(end - start for start, end in stretches):.0f} s in all: {times}{more}"


def _bar(evidence: Evidence, top_mi: float) -> list[float]:
    """The interval's start, the MI and the interval's end, as percentages of the file's scale."""
    values = (evidence.mi_low, evidence.mi, evidence.mi_high)
    return [round(100 * each / top_mi, 1) for each in values if each is not None]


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
