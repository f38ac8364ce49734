import json

import numpy as np
import pytest

from tests.support.recordings import jumps, noise, read

SIZES = np.array([62, 63] * 6)


def entry(channel, lost=(), *, ticks=True, start="2024-01-01T10:00:00.000Z", first_tick=1000):
    kept = ~np.isin(np.arange(12), lost)

    def listed(values):
        return "".join(f"{value}," for value in values[kept])

    return {
        "Channel": channel,
        "SampleRateInHz": 250,
        "FirstPacketDateTime": start,
        "GlobalPacketSizes": listed(SIZES),
        # While streaming, packets of band power take every third number.
        "GlobalSequences": listed((250 + np.arange(12) * (3 if ticks else 2) // 2) % 256),
        "TicksInMses": listed((first_tick + 250 * np.arange(12)) % 3_276_800) if ticks else "",
        "TimeDomainData": noise(750)[np.repeat(kept, SIZES)].tolist(),
    }


def report(folder, **sections):
    (folder / "a.json").write_text(json.dumps(sections))
    return folder / "a.json"


@pytest.mark.parametrize("options", [{}, {"ticks": False}, {"first_tick": 3_276_000}])
def test_lost_packets_are_gaps(tmp_path, options):
    entries = [entry(side, [4, 5], **options) for side in ("LEFT", "RIGHT")]
    got = read(report(tmp_path, BrainSenseTimeDomain=entries))
    assert (got.fs_hz, got.signals) == (250, ["LEFT", "RIGHT"])
    np.testing.assert_array_equal(got.samples[1], np.delete(noise(750), range(250, 375)))
    assert jumps(got.times_s, 250) == {250: 0.504}


def test_a_packet_that_one_channel_lost_is_missing_there(tmp_path):
    got = read(report(tmp_path, BrainSenseTimeDomain=[entry("A"), entry("B", [4, 5])]))
    assert np.flatnonzero(np.isnan(got.samples[1])).tolist() == list(range(250, 375))
    np.testing.assert_array_equal(got.samples[1, 375:], got.samples[0, 375:])


def test_streaming_goes_first_and_its_recordings_keep_their_times(tmp_path):
    streamed = [entry("B", start="2024-01-01T10:01:00.000Z"), entry("A")]
    path = report(tmp_path, SenseChannelTests=[entry("T")], BrainSenseTimeDomain=streamed)
    got = read(path)
    assert (got.labels, got.times_s[750]) == (["A", "B"], 60)
    assert np.isnan(got.samples[0, 750:]).all()
    assert read(path, select="SenseChannelTests").labels == ["T"]


def test_packets_that_do_not_add_up_are_warned_of(tmp_path, caplog):
    read(report(tmp_path, IndefiniteStreaming=[entry("A") | {"GlobalPacketSizes": "5,"}]))
    assert "lost ones cannot be found" in caplog.text
