"""Judging the channels whose labels say nothing, by a few stretches from all over the file."""

from dataclasses import replace

import numpy as np

from streampac.sources import behaviour
from streampac.sources.files.request import Contents, Request

_STRETCHES = 4
_STRETCH_SAMPLES = 256


def with_inferred_types(request: Request, contents: Contents) -> Contents:
    labels, n_samples = contents.labels, contents.n_samples
    types = contents.types or [""] * len(labels)
    is_worth_it = 1 < len(labels) <= behaviour.MOST_CHANNELS and n_samples > 0
    if not is_worth_it or not any(map(behaviour.says_nothing, labels, types)):
        return contents
    starts = range(0, n_samples, max(_STRETCH_SAMPLES, -(-n_samples // _STRETCHES)))
    stretches = [contents.read(at, min(at + _STRETCH_SAMPLES, n_samples)) for at in starts]
    inferred = behaviour.infer_types(request.path.name, labels, types, np.hstack(stretches))
    return replace(contents, types=inferred)
