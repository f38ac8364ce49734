"""FieldTrip's raw data: a cell of trials, each of channels by time."""

from functools import partial
from itertools import accumulate

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.blocks import end_to_end, with_gaps
from streampac.sources.files.clock import stamped_clock, steady_clock
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.stored_arrays import Numbers, Variables, structs_with
from streampac.sources.files.structs.choice import chosen


def read(request: Request, variables: Variables) -> Contents | None:
    found = [s for s in structs_with(variables, "trial", "label") if "cfg." not in s.prefix]
    data = chosen(request, found, "trial")
    trials = [t for t in data.cell("trial").values() if isinstance(t, Numbers)] if data else []
    if data is None or not trials or any(len(trial.shape) > 2 for trial in trials):
        return None
    labels = list(data.texts("label").values())
    request.check_channel_count(len(labels))
    lengths = [int(np.prod(trial.shape)) // max(1, len(labels)) for trial in trials]
    if len(labels) > 1 and any(_n_rows(trial) != len(labels) for trial in trials):
        raise StreampacError(
            f"Its trials do not all have a row for each of its {len(labels)} labels. "
            "Save it again in FieldTrip."
        )
    stated_hz = data.number("fsample") or None
    times = data.cell("time").get(0)
    if stated_hz is None and isinstance(times, Numbers):
        stated_hz = stamped_clock(times.values(), "seconds", None, None).fs_hz
    read = end_to_end([partial(_read, trial) for trial in trials], lengths)
    contents = Contents(labels, sum(lengths), read, steady_clock(stated_hz, request.fs_hz))
    return with_gaps(contents, list(accumulate(lengths)), "trial")


def _n_rows(trial: Numbers) -> int:
    return (trial.shape or (1,))[-1 if trial.is_reversed else 0]


def _read(trial: Numbers, start: int, stop: int) -> Floats:
    if len(trial.shape) < 2:
        return trial.reader()(start, stop)
    stored = trial.load()
    return np.asarray(
        stored[start:stop, :].T if trial.is_reversed else stored[:, start:stop], float
    )
