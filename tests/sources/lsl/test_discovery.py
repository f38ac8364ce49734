from dataclasses import replace

import pytest

from streampac import StreampacError
from streampac.settings import Settings
from streampac.sources.lsl.discovery import Listing, choose, successor

EEG = Listing("EEG", "EEG", 8, 500.0, "float32", "room1", "amp1", "first", created_at_s=100.0)
NEXT_DOOR = replace(EEG, host="room2", source_id="amp2", uid="other")
CUES = replace(EEG, name="cues", fs_hz=0.0, format="string", source_id="", uid="cues")


def test_the_only_usable_stream_needs_no_name():
    assert choose([CUES, EEG], Settings()) == EEG
    assert choose([CUES], Settings()) is None


def test_namesakes_are_listed_and_told_apart_by_host_or_source_id():
    with pytest.raises(StreampacError, match=r"(?s)--host.*room1.*amp1.*room2.*amp2"):
        choose([EEG, NEXT_DOOR], Settings(stream="EEG"))
    assert choose([EEG, NEXT_DOOR], Settings(stream="EEG", host="ROOM2")) == NEXT_DOOR
    assert choose([EEG, NEXT_DOOR], Settings(source_id="amp1")) == EEG


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"format": "string", "fs_hz": 10_000}, "text"),
        ({"fs_hz": 0}, "irregular"),
        ({"fs_hz": 4}, "too low"),
        ({"fs_hz": 1e9}, "above the limit"),
    ],
)
def test_unusable_streams_are_refused_with_the_reason(changes, reason):
    with pytest.raises(StreampacError, match=reason):
        choose([replace(EEG, **changes)], Settings(stream="EEG"))


def test_fs_supplies_the_rate_that_a_stream_does_not_declare():
    assert choose([replace(EEG, fs_hz=0)], Settings(stream="EEG", fs=250))


@pytest.mark.parametrize("created_at_s", [205.0, 3.0], ids=["restarted", "rebooted"])
def test_a_sender_that_starts_again_is_followed(created_at_s):
    again = replace(EEG, uid="second", source_id="new", created_at_s=created_at_s)
    assert successor([NEXT_DOOR, again], EEG, last_heard_s=200.0) == again


def test_another_participants_stream_never_takes_over():
    alongside = replace(EEG, uid="second", source_id="amp3", created_at_s=150.0)
    assert successor([NEXT_DOOR, alongside], EEG, last_heard_s=200.0) is None
