"""Writing a run. Every call blocks, and nothing is held back, so a killed process loses nothing."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from datetime import datetime
from io import FileIO
from pathlib import Path

import msgspec

from streampac.errors import StreampacError
from streampac.messages import encode
from streampac.settings import Settings
from streampac.stored.runs import layout
from streampac.stored.runs.reader import is_run
from streampac.stored.runs.sham import load_sham
from streampac.version import __version__

json_lines = msgspec.json.Encoder().encode_lines


class RunWriter:
    """Appends to the files of a new run, which lies in `folder`."""

    def __init__(self, wanted: Path, settings: Settings) -> None:
        self._files: dict[str, FileIO] = {}
        copies = _copies(settings)
        try:
            self.folder = _claim(wanted, _header(settings))
            for name, content in copies.items():
                (self.folder / name).write_bytes(content)
        except OSError as error:
            raise StreampacError(
                f"Cannot record in {wanted}: {error.strerror}. "
                "Give --record a folder that you can write to, on a disk with room."
            ) from None

    def append(self, name: str, data: bytes) -> None:
        """All of the data or, on an `OSError`, none of it."""
        if name not in self._files:
            self._files[name] = FileIO(self.folder / name, "a")
        file = self._files[name]
        size = file.seek(0, os.SEEK_END)
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(size)
            raise

    def close_files(self) -> None:
        """Put them on the disk. A later `append` opens its file again."""
        while self._files:
            with self._files.popitem()[1] as file:
                os.fsync(file.fileno())


def _header(settings: Settings) -> bytes:
    header = layout.Header(
        format=layout.FORMAT,
        version=layout.VERSION,
        streampac=__version__,
        started=datetime.now().astimezone().isoformat(timespec="seconds"),
        settings=settings.model_dump(mode="json"),
    )
    return msgspec.json.format(encode(header)) + b"\n"


def _copies(settings: Settings) -> dict[str, bytes]:
    """What the feedback reads from elsewhere, so that the run stands on its own."""
    copies = {}
    if sham := settings.feedback.sham:
        copies[layout.SHAM] = json_lines(load_sham(sham, settings.hop))
    if baseline := settings.feedback.load_baseline:
        try:
            copies[layout.BASELINE] = baseline.read_bytes()
        except OSError as error:
            raise StreampacError(
                f"Cannot read the baseline {baseline}: {error.strerror}. "
                "Check load_baseline under [feedback]."
            ) from None
    return copies


def _claim(wanted: Path, header: bytes) -> Path:
    """Take the first free folder. Creating run.json is what takes it, so two monitors never mix."""
    folders = _candidates(wanted)
    while True:
        folder = next(folders)
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.iterdir()):
            with contextlib.suppress(FileExistsError), (folder / layout.HEADER).open("xb") as file:
                file.write(header)
                return folder


def _candidates(wanted: Path) -> Iterator[Path]:
    """The folder itself; then beside it if it holds a run, or inside it if it holds other files."""
    yield wanted
    if is_run(wanted):
        named = wanted if wanted.name not in ("", "..") else wanted.resolve()
        yield from (named.with_name(f"{named.name}-{number}") for number in itertools.count(2))
    else:
        yield from (wanted / f"run-{number}" for number in itertools.count(1))
