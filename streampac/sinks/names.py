"""Keeps two monitors from sending under one name to one place, which would double each stimulus.

On this computer a lock settles it, which the system releases however a monitor ends. The MQTT and
LSL outputs also look for a monitor on another computer.
"""

import contextlib
import getpass
import hashlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from streampac.errors import StreampacError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


def name_in_use(name: str, place: str) -> StreampacError:
    return StreampacError(
        f"A monitor named {name!r} is already running on {place}. With two, every trigger and "
        "reward would come twice. Stop the other one, or give this one its own --name."
    )


@contextlib.contextmanager
def reserved(name: str, place: str) -> Iterator[None]:
    """Hold the name at this place, against the other monitors that this user runs here."""
    key = ascii((name, place.lower().replace("localhost", "127.0.0.1")))
    try:
        folder = Path(tempfile.gettempdir(), f"streampac-names-{getpass.getuser()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        file = (folder / hashlib.sha256(key.encode()).hexdigest()[:16]).open("ab")
    except (OSError, KeyError):  # Without a writable folder or a user, the other checks remain.
        file = None
    with file or contextlib.nullcontext():
        try:
            if file and sys.platform == "win32":
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            elif file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise name_in_use(name, place) from None
        yield
