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
    with contextlib.ExitStack() as stack:
        # Without a user, a writable folder or locks in it, the other checks remain.
        with contextlib.suppress(OSError, KeyError):
            folder = Path(tempfile.gettempdir(), f"streampac-names-{getpass.getuser()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            path = folder / hashlib.sha256(key.encode()).hexdigest()[:16]
            file = stack.enter_context(path.open("ab"))
            try:
                if sys.platform == "win32":
                    msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                else:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise name_in_use(name, place) from None
        yield
