"""The library: one window at a time, or chunks as they come."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streampac import limits
from streampac.arrays import Floats
from streampac.build_pipeline import make_pipeline, save_new_baseline
from streampac.errors import StreampacError
from streampac.messages import Message, Trigger, Update, encode
from streampac.settings.load import make_settings
from streampac.sources.channels import describe
from streampac.stream import Chunk, Marker


def analyze_window(samples: ArrayLike, fs_hz: float, **settings: Any) -> Update:
    """Find the coupling in one channel's samples, taken as a single window.

    It sets its analysis up afresh on every call. For many windows, use a `Tracker`.

    Parameters
    ----------
    samples : array, shape (n,)
        In any unit, with NaN for a missing value.
    fs_hz : float
        The sampling rate.
    **settings
        Any key of a settings file but ``window``, such as ``targets={"theta": "6-7x55-60"}``.

    Returns
    -------
    Update
        Each of its ``targets`` has ``mi``, ``phase_deg``, ``p`` and ``verdict``, and ``pairs`` is
        the map. The phase is 0 at the slow wave's peak, 90 on its falling flank and ±180 at its
        trough.

    Examples
    --------
    >>> update = analyze_window(samples, 1000, targets={"theta": "6-7x55-60"})
    >>> update.targets["theta"].verdict
    'coupled'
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

    The kernels are compiled here, so that the first window is as quick as the rest. A tracker is
    for one thread at a time.

    Parameters
    ----------
    fs_hz : float
        The sampling rate.
    labels : sequence of str, or int
        The names of a chunk's rows, or how many there are. Labels such as ``EMG`` or ``Trigger``
        are left out unless the setting ``channels`` names them.
    on_trigger : callable, optional
        `feed` calls it with each trigger as soon as that is decided, before it fits a window.
        Send the stimulus at the trigger's ``t`` less `delay_s`, unless that moment has passed.
    **settings
        Any key of a settings file, such as ``targets={"theta": "6-7x55-60"}`` or ``hop=1``.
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
        """Take the next chunk, and analyse the windows that end in it.

        Parameters
        ----------
        samples : array, shape (channels, n), or (n,) for one channel
            In any unit, with NaN for a missing value.
        times_s : array, shape (n,), optional
            Each sample's time, by which dropped samples are found. Without it they count as
            consecutive. While uneven times suggest a loss, windows wait for a later call.

        Returns
        -------
        list of Update
            By hop, and then by channel. It is empty if no window ends in this chunk.
        """
        # A copy: the timebase may keep samples for the next call, and the caller reuse its buffer.
        rows = np.array(_numbers(samples, "samples"), order="C", ndmin=2)
        if rows.ndim != 2 or len(rows) != self._n_rows:
            raise StreampacError(
                f"Expected samples of shape ({self._n_rows}, n), one row for each channel, not "
                f"{rows.shape}. Transpose them, or give the Tracker a label for each row."
            )
        n, step_s = rows.shape[1], 1 / self._pipeline.plan.fs_hz
        if times_s is None:
            times = self._next_s + step_s * np.arange(n, dtype=np.float64)
        elif (times := _numbers(times_s, "times_s")).shape != (n,) or not np.isfinite(times).all():
            raise StreampacError(f"times_s must hold {n} finite times, one for each sample.")
        if n == 0:
            return []
        self._next_s = float(times[-1]) + step_s
        latency_s = self._pipeline.plan.settings.input_latency
        updates = self._pipeline.feed(Chunk(rows, times - latency_s))
        save_new_baseline(self._pipeline)
        return updates

    def mark(self, t: float, text: str) -> None:
        """Take a marker for the setting ``blank``, best before the samples that it spoils.

        Parameters
        ----------
        t : float
            Its time in seconds, on the samples' clock.
        text : str
            As ``markers`` under ``blank`` names it.
        """
        time_s = _numbers(t, "t")
        if time_s.ndim or not np.isfinite(time_s):
            raise StreampacError(f"A marker's time must be one finite number, not {t!r}.")
        self._pipeline.mark(Marker(float(time_s), str(text)))


def to_json(message: Message) -> str:
    """Write a message as the strict JSON that ``streampac analyze`` and MQTT deliver.

    Parameters
    ----------
    message : Update, or a part of one
        Such as a target or a trigger.

    Returns
    -------
    str
        One line, with null for a missing value.
    """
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
