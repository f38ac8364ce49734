import json

import pytest

from streampac import StreampacError
from streampac.text import decode
from tests.support.commands import command
from tests.support.signals import theta_gamma

ROWS = [f"{value:.4f}" for value in theta_gamma(2)]


def analyzed(tmp_path, data):
    """The channel and the last sample's time of a text file that is one window long."""
    (tmp_path / "a.csv").write_bytes(data)
    update = json.loads(command("analyze", tmp_path / "a.csv", fs=250, window="all", map=False))
    return update["channel"], update["t"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(tmp_path, caplog, encoding):
    text = "Fé µ\r\n" + "\r".join(ROWS[:250]) + "\r" + "\n".join(ROWS[250:]) + "\n"
    assert analyzed(tmp_path, text.encode(encoding)) == ("Fé µ", 1.996)
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_a_code_page_that_shows_only_late_in_the_file(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(ROWS))
    (tmp_path / "a.toml").write_bytes(b"#\n" * 50_000 + b'targets = {"fin\xe9" = "7x60"}')
    assert "finé" in command(
        "analyze", tmp_path / "a.csv", fs=250, window=2, config=tmp_path / "a.toml"
    )


def test_binary_is_refused(tmp_path):
    with pytest.raises(StreampacError, match="not a text file"):
        analyzed(tmp_path, bytes(range(256)) * 9)


def test_labels_in_either_encoding():
    assert decode("µV".encode()) == decode("µV".encode("cp1252")) == "µV"
