import numpy as np
import pytest
from scipy.stats import false_discovery_control

from streampac import StreampacError, analyze
from tests.offline.test_released_run import FOLDER
from tests.support.commands import command, read_table
from tests.support.signals import theta_gamma

TARGET = {"fs": 250, "map": False, "targets": {"t": "6-7x55-60"}}
PARTS = {"on": {"marker": "1", "span": [0, 1.5]}, "off": {"marker": "1", "span": [2, 3.5]}}


@pytest.fixture
def summarize(tmp_path):
    def summarize(data, trigger=None, **settings):
        np.savez(tmp_path / "x.npz", data=data, **{} if trigger is None else {"trigger": trigger})
        options = TARGET | settings | {"summary": tmp_path / "s"}
        summarize.printed = command("analyze", tmp_path / "x.npz", **options)
        return {row["condition"]: row for row in read_table(tmp_path / "s")}

    return summarize


def cues(seconds, every_s=4):
    return (np.arange(seconds * 250) % (every_s * 250) == 0) * 1


def test_every_sample_counts_whatever_the_hop(summarize, caplog):
    caplog.set_level("INFO", "streampac")
    data = theta_gamma(40)[:-333]
    row = summarize(data)["all"]
    assert (float(row["seconds"]), row["verdict"]) == (pytest.approx(38.67), "coupled")
    assert float(row["mi_low"]) < float(row["mi"]) < float(row["mi_high"])
    assert summarize.printed == ""
    assert "give --hop" in caplog.text
    assert summarize(data, hop=7)["all"] == row
    assert len(summarize.printed.splitlines()) == 5


def test_conditions_shorter_than_the_window_are_told_apart(summarize):
    data = theta_gamma(80, mi=lambda t: 0.4 * (t % 4 < 1.7))
    rows = summarize(data, cues(80), conditions=PARTS)
    assert [float(row["seconds"]) for row in rows.values()] == pytest.approx([80, 30, 30], abs=0.1)
    assert rows["on"]["verdict"] == "coupled"
    assert float(rows["off"]["mi"]) < 0.25 * float(rows["on"]["mi"])


def test_trials_shorter_than_the_window_all_count(summarize, caplog):
    trials = np.array([[theta_gamma(2, seed=seed)] * 2 for seed in range(20)])
    rows = summarize(trials, conditions={"late": {"marker": "trial", "span": [1, 2]}}, hop=1)
    assert [float(row["seconds"]) for row in rows.values()] == pytest.approx([40, 20], abs=0.1)
    assert {row["verdict"] for row in rows.values()} == {"coupled"}
    assert "20 trials or stretches last 2 s at most" in caplog.text
    with pytest.raises(StreampacError, match=r"lasts 0\.4 s.*Cut longer trials"):
        summarize(trials[..., :100])


def test_blanked_stimuli_are_left_out(summarize):
    blank = {"markers": ["1"], "span": [0, 0.4]}
    row = summarize(theta_gamma(40), cues(40), blank=blank)["all"]
    assert float(row["seconds"]) == pytest.approx(36, abs=0.3)


def test_a_missing_marker_or_a_span_outside_is_explained(summarize, caplog):
    with pytest.raises(StreampacError, match=r"'on' needs the marker '1'.*markers: '7'\. Name one"):
        summarize(theta_gamma(8), 7 * cues(8), conditions=PARTS)
    rows = summarize(theta_gamma(8), cues(8), conditions={"far": {"marker": "1", "span": [60, 61]}})
    assert (rows["far"]["verdict"], rows["far"]["mi"]) == ("invalid", "")
    assert "'far' has too little usable signal" in caplog.text


def test_a_summary_alone_still_warns_of_a_wrong_rate(tmp_path, caplog):
    command("analyze", FOLDER, fs=300, summary=tmp_path / "s")
    assert "--fs 250" in caplog.text


def test_q_is_the_last_column_and_leaves_out_rows_without_a_p():
    data = [*(theta_gamma(20, mi=0.03 * seed, seed=seed) for seed in range(6)), np.zeros(5000)]
    summary = analyze(data, hop=5, **TARGET).summary
    assert list(summary)[-1] == "q"
    assert summary["q"][:-1] == pytest.approx(false_discovery_control(summary["p"][:-1]))
    assert (summary["p"][-1], summary["q"][-1]) == (None, None)
