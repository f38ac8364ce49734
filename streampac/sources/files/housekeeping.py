"""The counters, flags and sensors among a file's channels."""

from dataclasses import replace

import numpy as np

from streampac.sources import behaviour
from streampac.sources.counters import sample_steps
from streampac.sources.files.clock import counter_clock, stamped_clock
from streampac.sources.files.request import Contents, Request
from streampac.sources.lost_samples import counter_rows

_STRETCHES = 4
_STRETCH_SAMPLES = 256
_PIECE_SAMPLES = 2**12


def with_inferred_types(request: Request, contents: Contents) -> Contents:
    """Channels whose labels say nothing are judged by a few stretches from all over the file."""
    labels, n_samples = contents.labels, contents.n_samples
    types = contents.types or [""] * len(labels)
    is_worth_it = 1 < len(labels) <= behaviour.MOST_CHANNELS and n_samples > 0
    if not is_worth_it or not any(map(behaviour.says_nothing, labels, types)):
        return contents
    starts = range(0, n_samples, max(_STRETCH_SAMPLES, -(-n_samples // _STRETCHES)))
    stretches = [contents.read(at, min(at + _STRETCH_SAMPLES, n_samples)) for at in starts]
    inferred = behaviour.infer_types(request.path.name, labels, types, np.hstack(stretches))
    return replace(contents, types=inferred)


def timed_by_counter(contents: Contents) -> Contents:
    """With a gap wherever a counter among the channels skips. Markers stay with their samples."""
    rows, n_samples = counter_rows(contents.labels, contents.types), contents.n_samples
    if not (rows and n_samples):
        return contents
    spans = (
        (at, min(at + _PIECE_SAMPLES, n_samples)) for at in range(0, n_samples, _PIECE_SAMPLES)
    )
    counts = np.concatenate([contents.read(*span)[rows[0]].copy() for span in spans])
    if (steps := sample_steps(counts)) is None or steps.max() == 1:
        return contents
    fs_hz, before_s = contents.clock.fs_hz, contents.clock.times_s(0, n_samples)
    if np.allclose(np.diff(before_s), 1 / fs_hz):
        clock = counter_clock(counts, fs_hz, None)
    else:
        clock = stamped_clock(before_s, "seconds", fs_hz, None, counts)
    before_s = np.maximum.accumulate(before_s)
    shifts_s = clock.times_s(0, n_samples) - before_s
    markers = [
        replace(marker, t=marker.t + float(np.interp(marker.t, before_s, shifts_s)))
        for marker in contents.annotations
    ]
    return replace(contents, clock=clock, annotations=markers)
