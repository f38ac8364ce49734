from collections import defaultdict

import numpy as np

from streampac.pipeline.pipeline import Pipeline
from streampac.service.analysis import MAPS_A_HOP, NewEvidenceMaps
from streampac.settings import Settings
from streampac.stream import Chunk, StreamInfo
from tests.support.signals import SMALL, coupled_signal


def test_each_change_of_each_channels_map_is_sent_once_and_a_few_at_a_time():
    pipeline = Pipeline(Settings(**SMALL), StreamInfo("s", 250.0, tuple("abcdef")))
    chooser, sent, seen = NewEvidenceMaps(), defaultdict(list), set()
    for window in pipeline.push(Chunk(coupled_signal(6, 250, 6.6), np.arange(1650) / 250)):
        maps = list(chooser.after(pipeline.complete(pipeline.assess(window)), pipeline))
        assert len(maps) <= MAPS_A_HOP
        seen.add(pipeline.evidence_map(0).t)
        for each in maps:
            sent[each.channel].append(each.t)
    assert len(seen) == 5
    assert sent == {channel: sorted(seen) for channel in "abcdef"}
