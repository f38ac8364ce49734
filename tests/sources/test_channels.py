"""Channels' roles and labels, and the markers on trigger channels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampac.sources.channels import TriggerChannels, describe, role, type_of_unit, unique_labels
from streampac.stream import Chunk, Marker, StreamInfo

ROLES = {
    "signal": "T7.., T10., T9h, EEG T8-Ref, POS1, LOC2, EEG chest, T7_, T7.1, T8_2, "
    "E1, E1-E2, EEG LOC2, ca1_light, "
    "Fp1, T3, T7-Ref, t5, S1, TP10, A1, ACC1, ACC, Temporal, EXG Channel 0, EEG 001, "
    "lfpHG, lfp_stim_on, ECOG_RIGHT_0, CA1, ch1, samples, x, Ref, lfp_beta, <b>a/b+#</b>, Лоб",
    "time": "t, Time, TIME (s), timestamps, TimeStamp, time_ms, Timestamp (Formatted), ms, Zeit",
    "index": "Sample Index, sample, idx, COUNTER, Unnamed: 0, sample_number, PacketID",
    "trigger": "Marker0, Marker Channel, TRIGGER, Status, STI 014, stim, Event Id, EEG marker",
    "sensor": "Accel Channel 0, AccX, acc_y, ACCZ, Gyro1, Battery, MOV_RIGHT, SpO2, Resp, "
    "Not Used, EEG.Interpolated, EEG.RawCq, EEG.BatteryPercent, CQ.AF3, EQ.T7, MOT.Q0, BAT, "
    "POW.AF3.Theta, PM.Stress.Scaled, MarkerIndex, HSI_TP9, HeadBandOn, "
    "Interpolate, ACC32(mg), BP [mmHg]",
    "extra": "Right AUX, AUX1, Analog Channel 2, ECG, EOG left, HEOG, EMG1, Ergo-Left, Theta_TP9, "
    "NAF1, NAF2P-A1, VAB, VTH, POS, PHONO, Nasal Flow, ABD, Thor, Chin1, LOC-A2, Mic, Respi, "
    "THOR RES, NEW AIR, H.R., OX stat, LIGHT, EtCO2, E1-M2, LEOG, ECGII, TORACE, PHOTIC-REF, "
    "EEG EKG1-REF, EEG LOC-REF, EEG RESP1-REF, EEG EMG-REF",
}


@pytest.mark.parametrize("expected", ROLES)
def test_labels_tell_the_role(expected):
    labels = ROLES[expected].split(", ")
    assert {label: role(label) for label in labels} == dict.fromkeys(labels, expected)


def test_a_type_marks_what_the_label_does_not():
    info = describe("s", 250, ["a", "b", "c", "TRIGGER"], ["EEG", "stim", "misc", "EEG"])
    assert info.auxiliary == {"b", "c", "TRIGGER"}


def test_a_10_05_label_is_an_electrode_unless_its_unit_or_use_rules_that_out():
    labels, types = ["O9", "O10", "x", "P1", "O1"], ["misc", "MISC", "misc", "", "digital"]
    types[3] = type_of_unit("mmHg")
    assert describe("s", 250, labels, types).auxiliary == {"x", "P1", "O1"}


def test_spare_inputs_are_the_signal_where_there_is_no_other():
    assert describe("s", 250, ["Analog 1", "EMG", "Marker"]).auxiliary == {"Marker"}
    assert describe("s", 250, ["AccX", "AccY"]).auxiliary == {"AccX", "AccY"}


def test_missing_labels_are_numbered_by_position():
    assert describe("s", 250, ["", "Cz", None, " "]).labels == ("ch1", "Cz", "ch3", "ch4")


def test_a_repeat_never_takes_another_channels_label():
    assert unique_labels(["A", "A", "A-2", "A"]) == ("A", "A-3", "A-2", "A-4")


@given(st.lists(st.sampled_from(["", "a", "a-2", "ch1", "ch2", "ch2-2"])))
def test_labels_are_always_unique(labels):
    assert len(set(unique_labels(labels))) == len(labels)


@pytest.mark.parametrize("size", [1, 7, 600])
def test_each_new_code_is_a_marker_however_the_samples_are_cut(size):
    codes = np.repeat([0, 5, np.nan, 5, 2, 0], 100)
    samples, times_s = np.array([np.arange(600.0), codes]), np.arange(600) / 100
    channels = TriggerChannels(StreamInfo("a", 100, ("Cz", "ch2"), types=("EEG", "stim")))
    chunks = [Chunk(samples[:, n : n + size], times_s[n : n + size]) for n in range(0, 600, size)]
    assert [m for chunk in chunks for m in channels.markers(chunk)] == [
        *(Marker(1, "5"), Marker(4, "2"))
    ]


def test_a_channel_that_never_rests_is_given_up():
    channels = TriggerChannels(StreamInfo("a", 100, ("Trigger",)))
    restless = Chunk(np.arange(1.0, 501)[None], np.arange(500) / 100)
    assert len(channels.markers(restless)) == 100
    assert channels.rows == channels.markers(restless) == []
