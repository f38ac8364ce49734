"""What the participant is shown, without a browser."""

import pytest
from msgspec.structs import asdict

from streampac.dashboard.link import TabChoice
from streampac.dashboard.participant import Participant
from streampac.messages import FeedbackMessage
from tests.support.dashboards import Clock
from tests.support.reports import REWARD, status


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def participant(clock):
    participant = Participant(clock)
    hear(participant)
    assert scene(participant).tone == "reward"
    return participant


def hear(participant, name="rig", **changes):
    participant.hear(name, status(), retained=False)
    fields = asdict(REWARD) | {"seq": 0, "t": 5.0} | changes
    participant.hear(name, FeedbackMessage(**fields), retained=False)


def scene(participant):
    return participant.draw(TabChoice())["#scene"]


@pytest.mark.parametrize("state", ["waiting", "filling", "stalled", "offline"])
def test_reward_goes_with_the_running_state_and_the_reason_stays_hidden(participant, state):
    participant.hear("rig", status(state, detail="The sham ran out."), retained=False)
    assert scene(participant).tone == "waiting"
    assert "sham" not in str(participant.draw(TabChoice()))


def test_reward_goes_when_feedback_stops(participant, clock):
    clock.now += 1.3
    participant.hear("rig", status(), retained=False)
    assert scene(participant).tone == "waiting"


def test_reward_goes_with_the_broker_and_does_not_come_back_with_it(participant):
    participant.on_broker("lost")
    assert scene(participant).tone == "waiting"
    participant.on_broker(None)
    participant.hear("rig", status(), retained=True)
    assert scene(participant).tone == "waiting"


def test_a_long_hop_is_learnt(participant, clock):
    hear(participant, seq=1, t=7.0)
    clock.now += 1.9
    assert scene(participant).tone == "reward"


def test_two_monitors_feedback_is_never_mixed(participant):
    hear(participant, "other")
    assert scene(participant).tone == "waiting"
    assert "--name" in participant.draw(TabChoice())["#words"].text


def test_the_next_session_takes_over_from_one_that_has_ended(participant):
    participant.hear("rig", status("offline"), retained=False)
    hear(participant, "next")
    assert scene(participant).tone == "reward"


@pytest.mark.parametrize("direction", [1, -1])
def test_orb_grows_in_the_direction_of_training(participant, direction):
    levels = []
    for z in (-2, 0, 1.5, 4):
        hear(participant, z=direction * z, threshold=direction * 1.5, reward=False)
        levels.append(scene(participant).level)
    assert levels == sorted(set(levels))
    assert levels[2] == 0.5


def test_direction_holds_when_an_adaptive_threshold_crosses_zero(participant):
    hear(participant, seq=1, z=-1.0, threshold=-0.3, reward=False)
    hear(participant, seq=2, z=0.5, threshold=-0.3, reward=True)
    assert scene(participant).level > 0.5
    hear(participant, seq=3, z=-2.0, threshold=-0.3, reward=False)
    assert scene(participant).level < 0.5


def test_baseline_and_pause(participant):
    hear(participant, state="baseline", z=None, reward=False, progress=0.4)
    assert (scene(participant).tone, scene(participant).level) == ("baseline", 0.4)
    hear(participant, paused=True, reward=False)
    assert scene(participant).tone == "waiting"


def test_a_withheld_reward_gives_a_hint_that_names_no_reason(participant):
    hear(participant, seq=1, z=4.0, reward=False, inhibited=("muscle", "high_beta"))
    frame = participant.draw(TabChoice())
    assert (frame["#scene"].tone, frame["#scene"].level) == ("running", 0)
    assert frame["#words"].text == "Relax, and stay still"
