import re

import numpy as np

from streampac.replay.player import replay_file
from streampac.settings import Settings
from tests.support.lab import unique_name


def test_the_source_id_changes_with_the_channels_their_order_and_their_rate(tmp_path, caplog):
    path, name = tmp_path / "two.csv", unique_name()
    samples = np.random.default_rng(0).normal(size=(600, 2))
    np.savetxt(path, samples, delimiter=",", header="A,B", comments="")
    with caplog.at_level("INFO", "streampac"):
        for channels, fs_hz in [("A,B", 250), ("A,B", 250), ("B,A", 250), ("A,B", 500)]:
            settings = Settings(channels=channels, fs=fs_hz, duration=0.01)
            replay_file(path, settings, name=name, speed=1, loop=False, wait=False)
    first, again, *others = re.findall(r"source id (\S+)\)", caplog.text)
    assert first == again
    assert len({first, *others}) == 3
