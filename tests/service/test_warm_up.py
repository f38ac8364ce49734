"""Nothing is compiled, or loaded from the cache, once the warm-up is over.

Kernels are found by their type, so a new one is covered as soon as one of these runs reaches it.
"""

import gc
import json
import subprocess
import sys

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.preview import preview
from streampac.settings import Settings
from streampac.simulate import demo_recording
from streampac.stream import Chunk, Marker, StreamInfo

USUAL = {"window": 3, "hop": 0.5, "targets": {"t": "5-9x50-90"}}
RUNS = {
    "plain": {},
    "as release 0.1": {"rules": 1, "feedback": {"target": "t", "baseline": 6}},
    "closed loop": {
        "map": False,
        "feedback": {"target": "t", "baseline": 6, "reward_rate": 0.5, "score": "evidence"},
        "trigger": {"target": "t", "max_sd": 180},
        "blank": {"markers": ["1"], "span": [-0.005, 0.025]},
        "conditions": {"cue": {"marker": "1", "span": [0, 1.5]}},
    },
    "extras": {"reference": "average", "mains": "50", "stimulation_rate": 130, "surrogates": 20}
    | {"map": False, "hop": 2, "feedback": {"target": "t", "baseline": 8}},
    "paper": {"profile": "paper", "slow": [6, 7], "fast": [60, 70], "hop": 6}
    | {"targets": {"t": "6-7x60-70"}},
}


def kernels():
    found = (each for each in gc.get_objects() if issubclass(type(each), Dispatcher))
    return [each for each in found if each.py_func.__module__.startswith("streampac.")]


def signatures():
    return {f"{each.__name__}{types}" for each in kernels() for types in each.signatures}


def eventful_recording():
    """Coupled, harmonic and uncoupled channels and one of noise, with a fault of each kind."""
    demo = demo_recording()
    times_s = np.arange(round(30 * demo.fs_hz)) / demo.fs_hz
    noise = np.random.default_rng(0).normal(0, demo.samples.std(), times_s.size)
    samples = np.vstack([demo.samples[:, : times_s.size], noise])

    def during(from_s, to_s):
        return (from_s <= times_s) & (times_s < to_s)

    samples[0] += samples[0].std() * np.sin(2 * np.pi * 50 * times_s)
    samples[:, during(12, 12.05)] = np.nan
    samples[1, during(15, 15.2)] += 50 * samples[0, :100].std()
    samples[2, during(17, 17.6)] = 0
    samples[3, during(19, 20)] = samples[3, during(19, 20)].clip(*np.nanquantile(noise, [0.3, 0.7]))
    times_s[times_s > 22] += 0.2
    return StreamInfo("s", demo.fs_hz, (*demo.labels, "noise")), samples, times_s


def late_signatures(settings, info, samples, times_s):
    for each in kernels():
        each._reset_overloads()
    pipeline = Pipeline(Settings.model_validate(USUAL | settings), info)
    pipeline.warm_up()
    ready = signatures()
    assert ready
    edges = np.cumsum(np.resize([1, 2, 17, 100], times_s.size // 30))
    for part in np.split(np.arange(times_s.size), edges[edges < times_s.size]):
        if part[0] % 1200 == 0:
            pipeline.mark(Marker(float(times_s[part[0]]), "1"))
        for window in pipeline.push(Chunk(np.ascontiguousarray(samples[:, part]), times_s[part])):
            hop = pipeline.assess(window)
            pipeline.complete(hop)
            preview(hop.window, 0, "a", info.fs_hz)
    assert pipeline.next_seq > 3
    return sorted(signatures() - ready)


@pytest.mark.slow
def test_nothing_compiles_after_the_warm_up():
    """In a process of its own, where no other test has loaded a kernel."""
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {name: [] for name in RUNS}


if __name__ == "__main__":
    recording = eventful_recording()
    print(json.dumps({name: late_signatures(run, *recording) for name, run in RUNS.items()}))
