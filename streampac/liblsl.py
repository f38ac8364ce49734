"""Loads pylsl and the liblsl library under it, which only live streams need."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from streampac.errors import StreampacError

LOOPBACK_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
"""
REPLAY_ID, DEMO_ID = "streampac-replay", "streampac-demo"
"""How the source ids of our own stand-ins for an amplifier begin."""
_FATAL_ERRORS_ONLY = "\n[log]\nlevel = -3\n"
_SEARCHED = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
"""Where liblsl looks for its configuration, after the file that LSLAPICFG names."""


def load(*, loopback: bool = False) -> Any:
    """The `pylsl` module. liblsl reads its configuration once, so the first call decides.

    With `loopback`, discovery stays on this machine unless the user has configured LSL.
    """
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise StreampacError(
            f"Live streams need the liblsl library, which could not be loaded ({cause}). "
            "Get it with `conda install -c conda-forge liblsl`, with "
            "`brew install labstreaminglayer/tap/lsl` or from "
            "https://github.com/sccn/liblsl/releases, and set PYLSL_LIB to its path. "
            "`streampac analyze` works without it."
        ) from None
    if (content := configuration(loopback=loopback)) is not None:
        with suppress(NotImplementedError):  # An old liblsl reads its own file, and chatters.
            pylsl.set_config_content(content)
    return pylsl


def source_id(prefix: str, *meaning: object) -> str:
    """An id that changes with `meaning`, which must hold all that says what the channels are.

    An inlet recovers to any outlet of the same id and shape, and keeps the labels it had.
    """
    return f"{prefix}-{hashlib.sha256(ascii(meaning).encode()).hexdigest()[:8]}"


def configuration(*, loopback: bool) -> str | None:
    """The user's configuration with liblsl's log silenced. None leaves their file to liblsl."""
    paths = map(os.path.expanduser, (os.environ.get("LSLAPICFG", ""), *_SEARCHED))
    found = next(filter(os.path.isfile, paths), None)
    if found is None:
        return (LOOPBACK_CONFIG if loopback else "") + _FATAL_ERRORS_ONLY
    try:
        content = Path(found).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return None
    return None if re.search(r"\[\s*log\s*\]", content) else content + _FATAL_ERRORS_ONLY
