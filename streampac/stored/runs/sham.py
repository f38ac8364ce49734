"""An earlier run's feedback, to be shown again in a sham condition."""

import functools
from pathlib import Path

import msgspec

from streampac.errors import StreampacError
from streampac.messages import Feedback
from streampac.stored.runs import layout
from streampac.stored.runs.reader import Run, read_lines


class _Delivered(msgspec.Struct):
    seq: int
    channel: str
    feedback: Feedback | None = None


def load_sham(path: Path, hop_s: float) -> list[Feedback]:
    """What that run's participant was shown, by `seq`. A skipped hop holds the value before it.

    `path` is the run's folder, or the copy of its feed that a sham run keeps. The first check,
    the pipeline and the recorder all ask for it, and it is read once unless it has changed.
    """
    try:
        file = (path if path.name == layout.SHAM else Run(path).folder / layout.UPDATES).stat()
        state = (file.st_dev, file.st_ino, file.st_size, file.st_mtime_ns)
    except OSError:
        state = None
    return list(_read(path, hop_s, state))


@functools.lru_cache(maxsize=1)
def _read(path: Path, hop_s: float, _state: tuple[int, ...] | None) -> list[Feedback]:
    is_copy = path.name == layout.SHAM
    feed = list(read_lines(path, Feedback)) if is_copy else _delivered(Run(path), hop_s)
    if not feed:
        raise StreampacError(
            f"{path} holds no feedback to replay. For a sham run, give a run that was recorded "
            "with --feedback."
        )
    return feed


def _delivered(run: Run, hop_s: float) -> list[Feedback]:
    if run.settings.hop != hop_s:
        raise StreampacError(
            f"The sham run {run.folder} would play at the wrong speed, as it was recorded with "
            f"another hop. Use --hop {run.settings.hop:g}."
        )
    channels = {segment.feedback_channel for segment in run.segments}
    feed: list[Feedback] = []
    for update in read_lines(run.folder / layout.UPDATES, _Delivered):
        if update.feedback and update.channel in channels and update.seq >= len(feed):
            held = feed[-1] if feed else update.feedback
            feed += [held] * (update.seq - len(feed)) + [update.feedback]
    return feed
