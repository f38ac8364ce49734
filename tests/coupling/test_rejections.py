"""The reason that the report gives for a rejection."""

import numpy as np
import pytest

from streampac.pipeline.evidence.gatherer import Gatherer
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.stream import StreamInfo
from tests.coupling.test_verdicts import TIMES_S, gamma, noise, rhythm
from tests.support.signals import FS_HZ, chunk_of


class Judged:
    """Channels through a pipeline, with evidence over all of the time."""

    def __init__(self, rows, target, **settings):
        rows = np.atleast_2d(rows)
        info = StreamInfo("test", FS_HZ, tuple(f"c{i}" for i in range(len(rows))), frozenset())
        usual = {"map": False, "hop": 2.5, "targets": {"t": target}}
        self.pipeline = Pipeline(Settings(**usual | settings), info)
        self.gatherer, self.windows = Gatherer(self.pipeline.plan, len(rows)), []
        for hop in map(self.pipeline.assess, self.pipeline.push(chunk_of(rows))):
            self.gatherer.add(hop.findings)
            self.windows += self.pipeline.complete(hop)
        self.evidence = self.gatherer.evidence()["t"]
        self.verdicts = [each.verdict for each in self.evidence]

    def share(self, verdict):
        return np.mean([each.targets["t"].verdict == verdict for each in self.windows])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_rejected_sideband_says_so(rng):
    phase = rhythm(rng)
    samples = np.cos(phase) + 0.3 * (1 + np.cos(phase)) * noise(rng, 55, 59) + 0.1 * noise(rng)
    found = Judged([samples, np.cos(phase) + gamma(rng, phase, 0.5)], "6-8x62-66")
    assert found.verdicts == ["intermodulation", "coupled"]
    rejection = found.gatherer.rejection("t", 0)
    assert (rejection.test, rejection.stretches) == ("sidebands", ((0, 120),))
    assert found.gatherer.rejection("t", 1) is None


@pytest.mark.parametrize(
    ("depth", "odd_s", "verdict"), [(0, 25, "none"), (0.2, 25, "coupled"), (0.2, 80, "harmonic")]
)
def test_odd_stretches_decide_only_if_they_are_the_greater_part(rng, depth, odd_s, verdict):
    phase = rhythm(rng)
    usual = 2 * np.cos(phase) + 0.4 * gamma(rng, phase, depth)
    spikes = 8 * np.exp(20 * (np.cos(phase) - 1))
    samples = np.where(odd_s > TIMES_S, spikes, usual) + 0.3 * noise(rng)
    found = Judged(samples, "6-8x45-90", artefact_scale=100)
    (evidence,), rejection = found.evidence, found.gatherer.rejection("t", 0)
    assert evidence.verdict == verdict
    if verdict == "harmonic":
        assert rejection.test == "waveform"
        assert np.ravel(rejection.stretches) == pytest.approx([0, odd_s], abs=4)
    else:
        assert evidence.seconds == pytest.approx(120 - odd_s, abs=6)
    if verdict == "coupled":
        assert evidence.phase_deg == pytest.approx(60, abs=20)


def test_a_band_that_was_filtered_out_is_invalid_and_says_why(rng, caplog):
    phase = rhythm(rng)
    samples = 3 * np.cos(phase) + noise(rng, 0.5, 40) + 1e-4 * gamma(rng, phase, 0.9)
    found = Judged(samples, "6-8x60-90", map=True, slow="6,7,8", fast="25:90:5")
    assert (found.verdicts, found.share("invalid")) == (["invalid"], 1)
    assert {each.quality for each in found.windows} == {"ok"}
    assert not [pair for each in found.windows for pair in each.pairs if pair.fast_hz > 60]
    cells = np.array(found.pipeline.evidence_map(0).verdict)
    assert (set(cells[:, 7:].ravel()), set(cells[:, 0])) == ({"invalid"}, {"none"})
    assert found.gatherer.rejection("t", 0).test == "empty band"
    assert caplog.text.count("holds no signal") == 1
