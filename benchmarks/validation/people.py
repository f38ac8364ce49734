"""Human recordings, whose coupling is too weak for one window; and the evidence map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from benchmarks.data import person, rat_recordings
from benchmarks.pages import DOCS, table
from benchmarks.validation import rivals
from benchmarks.validation.trials import percent
from streampac import analyze
from streampac.arrays import Floats
from streampac.messages import EvidenceMap
from streampac.pipeline.pipeline import Pipeline
from streampac.settings.load import make_settings
from streampac.stream import Chunk, StreamInfo

_TRIALS = {"plan": {"marker": "1", "span": (0, 1.5)}, "move": {"marker": "1", "span": (1.5, 2.9)}}
_CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "sleep": ("0.4-1.5x11-16", {"preset": "sleep"}),
    "seeg_trials": ("8-12x75-105", {"conditions": _TRIALS}),
    "sharp_beta": ("13-30x50-200", {"artefact_scale": 2}),
    "rest": ("4-8x30-45", {}),
    "dbs_on": ("13-30x50-200", {"stimulation_rate": 130, "channels": "ch1"}),
}
_HILBERT_DEG = {("sleep", "all"): 1, ("seeg_trials", "plan"): -149, ("sharp_beta", "all"): 144}
_POWERS = {"streampac": 2, "Tort": 1}
"""Tort's MI goes with the square of the depth, so ours is squared to compare like with like."""


def people() -> str:
    header = ["Recording", "Target", "Used", "MI", "Phase", "p", "Verdict", "Hilbert"]
    return table(header, (row for name in _CASES for row in _summary(name)))


def _summary(name: str) -> Iterator[list[str]]:
    recording, (target, settings) = person(name), _CASES[name]
    fs_hz = float(recording["fs"])
    markers = [(i / fs_hz, "1") for i in np.flatnonzero(recording.get("trigger", np.zeros(1)))]
    options = {"hop": 5, "map": False, "targets": {"t": target}, **settings}
    columns = analyze(recording["data"], fs_hz, markers=markers, **options).summary
    for values in zip(*columns.values(), strict=True):
        row = dict(zip(columns, values, strict=True))
        condition = row["condition"]
        if condition == "all" and "conditions" in settings:
            continue
        hilbert_deg = _HILBERT_DEG.get((name, condition))
        yield [
            f"`{name}`" + ("" if condition == "all" else f", {condition}"),
            target,
            f"{row['seconds']:.0f} s",
            f"{row['mi']:.3f} ({row['mi_low']:.3f} to {row['mi_high']:.3f})",
            f"{row['phase_deg']:.0f}° ± {row['phase_ci_deg']:.0f}°",
            f"{row['p']:.1g}",
            f"`{row['verdict']}`",
            "" if hilbert_deg is None else f"{hilbert_deg}°",
        ]


def evidence_maps() -> str:
    """Sharpness is the share of the map that is above half its peak."""
    hg, _, ec3 = rat_recordings()
    grid, sleep = {"slow": "4:12:0.5", "fast": "30:160:2"}, person("sleep")["data"]
    cases: dict[str, tuple[Floats, int, dict[str, Any]]] = {
        "lfpHG, 1 min": (hg.samples[: 60 * hg.fs_hz], hg.fs_hz, grid),
        "rat_ec3, 1 min": (ec3.samples.astype(float), ec3.fs_hz, grid),
        "sleep, 20 min": (sleep, 250, {"preset": "sleep"}),
    }
    figure, rows = Figure(figsize=(10, 5), layout="constrained"), []
    axes = np.array(figure.subplots(2, len(cases))).T
    for (name, (samples, fs_hz, settings)), both in zip(cases.items(), axes, strict=True):
        found = _evidence_map(samples, fs_hz, settings)
        ours = np.nan_to_num(np.array(found.mi, dtype=float))
        maps = {
            "streampac": ours,
            "Tort": rivals.tort_map(samples, fs_hz, found.slow_hz, found.fast_hz),
        }
        for plot, (method, values) in zip(both, maps.items(), strict=True):
            figure.colorbar(
                plot.pcolormesh(
                    found.slow_hz, found.fast_hz, values.T, norm=PowerNorm(_POWERS[method], 0)
                )
            )
            plot.set(title=f"{name}: {method}", xlabel="slow (Hz)", ylabel="fast (Hz)")
        coupled = np.array(found.verdict).T == "coupled"
        both[0].contour(found.slow_hz, found.fast_hz, coupled, [0.5], colors="white")
        rows.append(
            [name, *(percent(np.mean((m / m.max()) ** _POWERS[k] > 0.5)) for k, m in maps.items())]
        )
    figure.savefig(DOCS / "images" / "evidence.png", dpi=80, metadata={"Software": None})
    return table(["Share of the map above half its peak", "streampac", "Tort"], rows)


def _evidence_map(samples: Floats, fs_hz: int, settings: dict[str, Any]) -> EvidenceMap:
    chosen = make_settings(hop=2.5, horizon="all", **settings)
    pipeline = Pipeline(chosen, StreamInfo("recording", fs_hz, ("a",)))
    pipeline.feed(Chunk(samples[None], np.arange(samples.size) / fs_hz))
    found = pipeline.evidence_map(0)
    assert found
    return found
