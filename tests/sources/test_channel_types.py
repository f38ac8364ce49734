import numpy as np
import pytest

from streampac.sources.files import open_recording
from tests.support.recordings import noise, unicorn

N = 500
INDEX = np.arange(N)
LIVE = noise(N)
HOUSEKEEPING = {
    "a counter": INDEX % 128,
    "a packet number": 5000 + INDEX // 12,
    "a contact's quality": 2 + INDEX // 64 % 3,
    "a clock": 1.7e9 + INDEX // 12 / 20,
    "seconds": INDEX / 250,
    "a held sensor": np.repeat(noise(N // 10), 10) / 100,
    "a sensor among zeros": (INDEX % 10 == 0) * LIVE / 100,
    "a flag": (noise(N) > 0) * 1,
    "a battery": 90 - INDEX // 300,
}
ELECTRODES = {
    "flat": 0 * LIVE,
    "at its rail": np.full(N, -187_500),
    "clipped": np.clip(LIVE, -3, 3),
    "from rail to rail": 187_500 * np.sign(np.sin(INDEX / 9 + 0.1)),
    "noisy": 1000 * LIVE,
    "coarse": np.rint(LIVE / 30),
    "coarse and free of noise": np.rint(2 * np.sin(INDEX / 26)),
    "between uneven rails": np.clip(50 * np.sin(INDEX / 26), 0, 3),
    "drifting": LIVE / 100 + INDEX,
    "missing": LIVE * np.nan,
}


@pytest.fixture
def left_out(tmp_path):
    """The rows of a file that are given a type by their values."""

    def find(*rows, labels=None):
        np.savez(tmp_path / "a.npz", data=np.array(rows, float), labels=labels or [""] * len(rows))
        with open_recording(tmp_path / "a.npz", fs_hz=250) as recording:
            return [row for row, kind in enumerate(recording.info.types) if kind]

    return find


@pytest.mark.parametrize("kind", HOUSEKEEPING)
def test_housekeeping_is_left_out_and_named(left_out, kind, caplog):
    assert left_out(LIVE, -LIVE, HOUSEKEEPING[kind]) == [2]
    assert "left out: ch3." in caplog.text


@pytest.mark.parametrize("kind", ELECTRODES)
def test_a_bad_electrode_is_kept_wherever_it_is(left_out, kind):
    bad = ELECTRODES[kind]
    assert left_out(bad, LIVE, bad, -LIVE, bad) == []


def test_constants_go_with_the_housekeeping_but_an_electrode_at_its_rail_stays(left_out):
    rows = [LIVE, ELECTRODES["at its rail"], HOUSEKEEPING["a held sensor"], 192 + 0 * LIVE]
    assert left_out(*rows) == [2, 3]


def test_a_label_that_names_an_electrode_wins_and_any_other_does_not(left_out):
    held = HOUSEKEEPING["a held sensor"]
    assert left_out(LIVE, held, held, labels=["Fz", "Cz", "tilt"]) == [2]


def test_a_trigger_is_no_evidence_against_a_flat_electrode(left_out):
    assert left_out(LIVE, 0 * LIVE, INDEX == 9, labels=["", "", "trigger"]) == []


def test_a_unicorn_is_known_by_its_layout(left_out):
    assert left_out(*unicorn(N)) == list(range(8, 17))
