"""The figures that the dashboard and the report share."""

import re

import numpy as np
import pytest
from msgspec.structs import replace

from streampac.messages import Landing, TargetBands
from streampac.plots import head, maps, phase, series
from streampac.plots.frames import DARK
from streampac.plots.head import places, short_name
from streampac.plots.tallies import Course, MeanMap, course_row
from streampac.settings import Band
from tests.support.reports import COUPLED, EVIDENCE, hop, make_evidence_map, make_meta, pair

META = make_meta()


def fill(plot, frame):
    """The figure's data, once every entry of the frame has found its model."""
    for name, values in frame.items():
        plot.select_one({"name": name}).update(**values)
    return {name: values["data"] for name, values in frame.items() if "data" in values}


def pieces(edges):
    return set(zip(*(edges[end].tolist() for end in ("x0", "y0", "x1", "y1")), strict=True))


def test_cells_meet_on_an_uneven_grid():
    plot, grid = maps.figure(DARK), make_meta(slow_hz=(7.0,), fast_hz=(56.0, 63.0, 80.0))
    cells = fill(plot, maps.draw(grid, [pair(7, 56), pair(7, 63)], "raw"))["map-cells"]
    assert (list(cells["bottom"]), list(cells["top"])) == ([52.5, 59.5], [59.5, 71.5])
    assert (plot.x_range.start, plot.x_range.end) == (6.5, 7.5)


def test_maps_are_averaged_over_windows():
    found = [("coupled", 170), ("coupled", -170), ("harmonic", 180)]
    mean = MeanMap([[], *([pair(7, 60, 0.4, *each)] for each in found)])
    (raw,), (cleaned,) = mean.pairs(cleaned=False), mean.pairs(cleaned=True)
    assert (raw.mi, cleaned.mi, abs(cleaned.phase_deg)) == pytest.approx((0.3, 0.2, 180))
    for _ in range(50):
        mean.add([])
    assert [len(mean.pairs(cleaned=cleaned)) for cleaned in (False, True)] == [1, 0]


def test_evidence_map_is_dense_and_outlines_each_verdict():
    frame = maps.draw(META, maps.cells_of(make_evidence_map(META, "CA1", 5.0)), "evidence")
    data = fill(maps.figure(DARK), frame)
    assert len(data["map-cells"]["mi"]) == 9 * 71 - 1
    assert frame["map-scale"]["high"] == 0.24
    assert pieces(data["map-coupled"]) == {
        (6.5, 59.5, 6.5, 70.5),
        (8.5, 59.5, 8.5, 70.5),
        (6.5, 59.5, 8.5, 59.5),
        (6.5, 70.5, 8.5, 70.5),
    }
    assert (3.5, 29.5, 4.5, 29.5) in pieces(data["map-harmonic"])
    assert pieces(data["map-intermodulation"]) == set()


def test_an_outline_is_as_long_as_the_border_of_any_cells():
    inside = np.random.default_rng(0).random((7, 9)) < 0.5
    padded = np.pad(inside, 1)
    border = (padded[1:] != padded[:-1]).sum() + (padded[:, 1:] != padded[:, :-1]).sum()
    edges = maps.outline(inside, np.arange(8.0), np.arange(10.0))
    assert np.sum(edges["x1"] - edges["x0"] + edges["y1"] - edges["y0"]) == border


def test_the_targets_box_suits_a_fine_grid():
    sleep = TargetBands(slow_hz=Band(0.4, 1.4), fast_hz=Band(11, 16))
    frame = maps.draw(make_meta(slow_hz=(0.4, 0.6, 0.8), fast_hz=(8.0, 8.5)), (), "raw", sleep)
    box = fill(maps.figure(DARK), frame)["map-target"]
    assert box["left"] + box["right"] + box["top"] == pytest.approx([0.3, 1.5, 16.25])


@pytest.mark.parametrize(
    ("label", "site"),
    [
        ("EEG Fp1-REF", "Fp1"),
        ("FP1", "Fp1"),
        ("EEGfp1", "Fp1"),
        ("Fc5.", "FC5"),
        ("RAW_TP9", "TP9"),
        ("T3-LE", "T7"),
        ("t6", "P8"),
        ("C3:M2", "C3"),
    ],
)
def test_labels_as_devices_write_them(label, site):
    assert places((label, "Oz", "ECG"))[label] == places((site, "Oz"))[site]


def test_electrodes_lie_where_the_system_puts_them():
    at = places(("Cz", "Fz", "C3", "T8", "O1", "F3", "F4"))
    assert [*at["Cz"], *at["Fz"], *at["C3"], *at["T8"]] == [0, 0, 0, 0.4, -0.4, 0, 0.8, 0]
    assert at["O1"] == pytest.approx((-0.247, -0.761), abs=0.001)
    assert at["F3"] == (-at["F4"][0], at["F4"][1])
    assert short_name("EEG Fp1-REF") == "Fp1"


def test_a_bipolar_channel_lies_between_its_electrodes_and_a_reference_does_not_count():
    assert places(("C3-Cz", "C4-T8")) == {
        "C3-Cz": (-0.2, 0),
        "C4-T8": pytest.approx((0.6, 0)),
    }
    assert places(("C3-Cz", "C4-Cz")) == {"C3-Cz": (-0.4, 0), "C4-Cz": (0.4, 0)}


@pytest.mark.parametrize(
    "labels", [("CA1", "CA3"), ("Cz", "ch2"), ("A1", "A2", "A3"), [f"C{n}" for n in range(1, 9)]]
)
def test_other_labels_have_no_place(labels):
    assert places(tuple(labels)) == {}


def test_head_points_only_where_there_is_coupling():
    values = {
        "C3": replace(EVIDENCE, phase_deg=90.0),
        "C4": replace(EVIDENCE, mi=0.02, verdict="none"),
        "Oz": None,
        "ECG": EVIDENCE,
    }
    data = fill(head.figure(DARK), head.draw(values, "C4"))
    assert data["head-discs"]["mi_text"] == ["0.24", "0.02", "\u2014"]
    assert pieces(data["head-hands"]) == {(-0.4, 0, -0.2, 0)}
    assert list(data["head-chosen"]["x"]) == [0.4]
    assert fill(head.figure(DARK), head.draw({"ch1": None}))["head-discs"]["channel"] == []


def test_rose_keeps_the_trough_whole_and_gives_area_by_count():
    landed = [178, -179, 175, -176, 92]
    landings = [Landing(t=0, phase_deg=90, sd_deg=9, landed_deg=each) for each in landed]
    data = fill(phase.rose_figure(DARK), phase.draw_rose(landings))
    petals = data["rose-petals"]
    assert (list(petals["phase_deg"]), list(petals["radius"])) == ([90, 180], [0.5, 1])
    assert (petals["start"] + petals["end"]) / 2 == pytest.approx([0, -np.pi / 2], abs=0.01)
    assert (list(data["rose-aim"]["x"]), list(data["rose-aim"]["y"])) == ([1], [0])
    assert len(fill(phase.rose_figure(DARK), phase.draw_rose([]))["rose-petals"]["count"]) == 0


@pytest.mark.parametrize("n_bins", [18, 36])
@pytest.mark.parametrize("preferred_deg", [-180, -134, -90, -46, 0, 90, 180])
def test_a_phase_axis_is_not_cut_near_the_preferred_phase(preferred_deg, n_bins):
    centres_deg = (np.arange(n_bins) + 0.5) * 360 / n_bins - 180
    amplitude = 1 + 0.5 * np.cos(np.radians(centres_deg - preferred_deg))
    plot, evidence = phase.histogram_figure(DARK), replace(EVIDENCE, phase_deg=preferred_deg)
    data = fill(plot, phase.draw_histogram([amplitude], ["black"], evidence))
    (line_deg,), bars = data["histogram-preferred"]["phase"], data["histogram-bars"]
    assert plot.x_range.start + 45 <= line_deg <= plot.x_range.end - 45
    assert bars["phase"][0] < plot.x_range.start < plot.x_range.end < bars["phase"][-1]
    assert bars["top"] == pytest.approx(1 + 0.5 * np.cos(np.radians(bars["phase"] - line_deg)))


@pytest.mark.parametrize(("start_deg", "phase_deg", "place"), [(-90, -110, 250), (-270, 110, -250)])
def test_a_tooltip_gives_the_phase_and_not_its_place_on_the_axis(start_deg, phase_deg, place):
    (update,) = hop(0, ["a"], targets={"t": replace(COUPLED, phase_deg=phase_deg)})
    course = Course.from_rows(np.array([course_row(0, update, ["t"])]), 0)
    over_time = series.draw_phase_and_usable(course, (0, 1), start_deg)["phase-data"]
    by_fast = phase.draw_by_fast({60.0: (phase_deg, 3)}, start_deg)["fast-points"]
    for plot, entry, axis in [
        (series.phase_figure(DARK, "Time"), over_time, "y"),
        (phase.by_fast_figure(DARK), by_fast, "x"),
    ]:
        (hover,) = plot.tools
        shown = re.match(r"@(\w+)", dict(hover.tooltips)["Phase"])[1]
        assert list(entry["data"][shown]) == [phase_deg]
        assert list(entry["data"][getattr(hover.renderers[0].glyph, axis)]) == [place]


@pytest.mark.parametrize("mi", [0.1, 0.25, 0.5])
def test_the_model_waveform_is_modulated_to_a_depth_of_twice_the_mi(mi):
    envelope = phase.draw_model(pair(7, 63, mi))["model-data"]["data"]["envelope"]
    assert np.ptp(envelope) / (envelope.max() + envelope.min()) == pytest.approx(2 * mi, abs=0.005)
