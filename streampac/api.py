"""The library: one window at a time, or chunks as they come."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.experiment import make_pipeline, save_new_baseline
from streampac.messages import Message, Trigger, Update, encode
from streampac.settings.load import make_settings
from streampac.sources.channels import describe
from streampac.stream import Chunk, Marker


def analyze_window(samples: ArrayLike, fs_hz: float, **settings: Any) -> Update:
    """The coupling in one channel's samples, taken as a single window.

    The keywords are those of a settings file, such as `targets={"theta": "6-7x55-60"}`.
    """
    window = _numbers(samples, "samples")
    if window.ndim != 1:
        raise StreampacError(
            f"analyze_window takes one channel, of shape (n,), not {window.shape}. "
            "Call it for each channel, or use a Tracker."
        )
    if "window" in settings:
        raise StreampacError("The samples are the window: cut them to length, or use a Tracker.")
    chosen = make_settings(**settings | {"fs": fs_hz, "window": "all"})
    pipeline = make_pipeline(chosen, describe("array", fs_hz, [""]), len(window))
    return pipeline.feed(Chunk(window[None], np.arange(len(window)) / fs_hz))[0]


class Tracker:
    """Sliding windows over samples that arrive in chunks of any size.

    `labels` names the rows of a chunk, or says how many there are. The keywords are those of a
    settings file. The kernels are compiled here, so that the first window is as quick as the rest.

    `feed` calls `on_trigger` with each trigger as soon as it is decided, before it fits a window.
    """

    def __init__(
        self,
        fs_hz: float,
        labels: Sequence[str] | int = 1,
        *,
        on_trigger: Callable[[Trigger], object] | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(labels, int | np.integer):
            limits.check_size(labels, fs_hz, limits.MIN_WINDOW_S)
            labels = [""] * labels
        info = describe("array", fs_hz, [labels] if isinstance(labels, str) else labels)
        self._pipeline = make_pipeline(make_settings(**settings | {"fs": fs_hz}), info)
        if on_trigger is not None:
            if not callable(on_trigger) or not self._pipeline.plan.settings.trigger.target:
                raise StreampacError(
                    'on_trigger takes a function, and needs triggers: add trigger={"target": NAME}.'
                )
            self._pipeline.on_trigger = on_trigger
        self._pipeline.warm_up()
        self._n_rows = len(info.labels)
        self._next_s = 0.0

    @property
    def delay_s(self) -> float:
        """How long before its `t` a trigger is to be sent. With `delay = "auto"` this is learnt."""
        return self._pipeline.triggers.delay_s if self._pipeline.triggers else 0.0

    def feed(self, samples: ArrayLike, times_s: ArrayLike | None = None) -> list[Update]:
        """The updates of the windows that end in this chunk, by hop and then by channel.

        `samples` has shape (channels, n), or (n,) for one channel. Give each sample's time in
        `times_s` to have dropped samples found; without it they count as consecutive.
        """
        rows = np.atleast_2d(_numbers(samples, "samples"))
        if rows.ndim != 2 or len(rows) != self._n_rows:
            raise StreampacError(
                f"Expected samples of shape ({self._n_rows}, n), one row for each channel, not "
                f"{rows.shape}. Transpose them, or give the Tracker a label for each row."
            )
        n, step_s = rows.shape[1], 1 / self._pipeline.plan.fs_hz
        if times_s is None:
            times_s = self._next_s + step_s * np.arange(n)
        times = _numbers(times_s, "times_s")
        if times.shape != (n,) or not np.isfinite(times).all():
            raise StreampacError(f"times_s must hold {n} finite times, one for each sample.")
        if n == 0:
            return []
        self._next_s = times[-1] + step_s
        latency_s = self._pipeline.plan.settings.input_latency
        updates = self._pipeline.feed(Chunk(rows, times - latency_s))
        save_new_baseline(self._pipeline)
        return updates

    def mark(self, t: float, text: str) -> None:
        """A marker for `blank` or `conditions`, on the samples' clock. Give it before those."""
        time_s = _numbers(t, "t")
        if time_s.ndim or not np.isfinite(time_s):
            raise StreampacError(f"A marker's time must be one finite number, not {t!r}.")
        self._pipeline.mark(Marker(float(time_s), str(text)))


def to_json(message: Message) -> str:
    """An update, or a part of one, as the strict JSON that `analyze` and MQTT deliver."""
    return encode(message).decode()


def _numbers(values: ArrayLike, name: str) -> Floats:
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    try:
        if not np.iscomplexobj(values):
            return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        pass
    raise StreampacError(f"{name} must be an array of real numbers. Use NaN for a missing value.")
