from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streampac import liblsl
from streampac.settings import Settings
from streampac.sources.lsl import discovery
from streampac.sources.lsl.inlet import ClockOffset, Inlet, StreamLostError
from tests.support.lab import outlet, unique_name
from tests.support.processes import wait_until
from tests.support.recordings import unicorn


def connect(sender):
    found = liblsl.load().resolve_byprop("name", sender.get_info().name(), timeout=60)
    inlet = Inlet(discovery.Listing.of(found[0]), Settings(timestamps="sender"))
    inlet.open()
    wait_until(sender.have_consumers, "the inlet")
    return inlet


def pulled(inlet, n_samples):
    parts = []
    while (missing := n_samples - sum(part.shape[1] for part in parts)) > 0:
        chunk = wait_until(lambda: inlet.pull(missing), "the samples")
        parts.append(inlet.timebase.push(chunk, is_last=True).samples)
    return np.hstack(parts)


@pytest.mark.parametrize("kind", ["int8", "int16", "int32", "int64", "float32", "double64"])
def test_every_numeric_format_arrives_as_its_values(kind):
    sender = outlet(unique_name(), 2, kind=kind)
    inlet = connect(sender)
    sender.push_sample([-128, 127])
    chunk = wait_until(lambda: inlet.pull(1), "the sample")
    assert chunk.samples.dtype == np.float64
    assert chunk.samples.tolist() == [[-128], [127]]
    assert inlet.info.labels == ("ch1", "ch2")


def test_labels_that_repeat_or_run_out_are_completed_and_a_closed_outlet_is_noticed():
    sender = outlet(unique_name(), 4, labels=["Cz", "Cz", "D1"], types=["EEG", "", "stim"])
    inlet = connect(sender)
    assert inlet.info.labels == ("Cz", "Cz-2", "D1", "ch4")
    assert inlet.info.auxiliary == {"D1"}
    del sender
    with pytest.raises(StreamLostError):
        wait_until(lambda: inlet.pull(1), "the loss")


def test_an_unlabelled_stream_is_judged_by_its_first_samples_and_loses_none():
    sender = outlet(unique_name(), 17)
    with ThreadPoolExecutor(1) as pool:
        connecting = pool.submit(connect, sender)
        wait_until(sender.have_consumers, "the inlet")
        sender.push_chunk(unicorn(1000).T.tolist())
        inlet = connecting.result()
    assert inlet.info.auxiliary == {f"ch{n}" for n in range(9, 18)}
    assert pulled(inlet, 1000)[15].tolist() == list(range(7000, 8000))


def test_skipped_and_interpolated_samples_are_missing_values():
    sender = outlet(unique_name(), 3, labels=["Counter", "Interpolate", "AF3"])
    inlet = connect(sender)
    sender.push_chunk([[n % 128, n == 150, n] for n in range(300) if n not in (255, 256)])
    assert np.flatnonzero(pulled(inlet, 300)[2] != np.arange(300)).tolist() == [150, 255, 256]


def test_a_new_clock_estimate_is_followed_without_a_step():
    clock = ClockOffset(1000)
    stamps_s = np.arange(30_000).reshape(-1, 100) / 1000
    estimates_s = np.where(stamps_s[:, 0] < 1, 50.0, 50.01)
    times_s = np.hstack([clock.apply(*each) for each in zip(stamps_s, estimates_s, strict=True)])
    np.testing.assert_allclose(np.diff(times_s), 0.001, rtol=1e-3)
    assert times_s[-1] == pytest.approx(stamps_s[-1, -1] + 50.01)


def test_types_units_and_the_maker_are_kept():
    pylsl = liblsl.load()
    info = pylsl.StreamInfo(unique_name(), "EEG", 2, 250, "float32", "")
    info.set_channel_labels(["Cz", "Eye"])
    info.set_channel_types(["EEG", "EOG"])
    info.set_channel_units(["microvolts", "millivolts"])
    info.desc().append_child("acquisition").append_child_value("manufacturer", "Acme")
    found = connect(sender := pylsl.StreamOutlet(info)).info
    assert (found.types, found.units) == (("EEG", "EOG"), ("microvolts", "millivolts"))
    assert (found.manufacturer, found.name) == ("Acme", sender.get_info().name())
