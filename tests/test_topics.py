import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampac import StreampacError
from streampac.topics import Topics, escape, kind_of, monitor_of, parse_broker


@pytest.fixture(autouse=True)
def _no_login(monkeypatch):
    for ending in ("USER", "PASSWORD", "CA_FILE"):
        monkeypatch.delenv(f"STREAMPAC_MQTT_{ending}", raising=False)


def test_only_what_mqtt_reserves_or_forbids_is_encoded():
    assert escape("<b>a/b+#</b> 5%") == "<b>a%2Fb%2B%23<%2Fb> 5%25"
    assert escape("é\0\n\x85\uffff") == "é%00%0A%C2%85%EF%BF%BF"


@given(st.text(), st.text(), st.text())
def test_any_names_survive_a_topic(name, channel, target):
    topics = Topics(name)
    found = topics.target(channel, target), topics.update(channel), topics.status
    assert [monitor_of(topic) for topic in found] == [name] * 3
    assert [kind_of(topic) for topic in found] == [None, "update", "status"]


@pytest.mark.parametrize("topic", ["other/s/status", "streampac"])
def test_other_topics_are_not_ours(topic):
    assert monitor_of(topic) is None


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("mqtt://lab", "mqtt://lab:1883"),
        ("MQTTS://lab/", "mqtts://lab:8883"),
        ("mqtt://[::1]:99", "mqtt://[::1]:99"),
    ],
)
def test_addresses(given, meant):
    assert str(parse_broker(given)) == meant


@pytest.mark.parametrize(
    "url", ["lab:1883", "http://lab", "mqtt://", "mqtt://lab:x", "mqtt://lab:99999", "mqtt://a..b"]
)
def test_bad_addresses_are_refused(url):
    with pytest.raises(StreampacError, match="mqtt://HOST:PORT"):
        parse_broker(url)


@pytest.mark.parametrize("url", ["mqtt://me:secret@lab", "me:secret@lab", "mqtt://lab?pw=secret"])
def test_credentials_in_the_url_are_refused_and_not_repeated(url):
    with pytest.raises(StreampacError, match="STREAMPAC_MQTT_PASSWORD") as refusal:
        parse_broker(url)
    assert "secret" not in str(refusal.value)


def test_credentials_come_from_the_environment_and_are_never_shown(monkeypatch):
    monkeypatch.setenv("STREAMPAC_MQTT_PASSWORD", "secret")
    with pytest.raises(StreampacError, match="Set both"):
        parse_broker("mqtt://lab")
    monkeypatch.setenv("STREAMPAC_MQTT_USER", "somebody")
    address = parse_broker("mqtt://lab")
    assert (address.username, address.password) == ("somebody", "secret")
    assert "secret" not in f"{address} {address!r}"


def test_an_unreadable_ca_file_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("STREAMPAC_MQTT_CA_FILE", str(tmp_path / "missing.pem"))
    with pytest.raises(StreampacError, match=r"missing\.pem"):
        parse_broker("mqtts://lab")
