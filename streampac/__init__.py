"""Real-time phase-amplitude coupling with NARX-PAC.

The names below and those of `streampac.simulate` are the public library. They are imported on
first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streampac.errors import StreampacError
from streampac.version import __version__

if TYPE_CHECKING:
    from streampac.api import Tracker, analyze_window, to_json
    from streampac.coupling.canonical import PairModel
    from streampac.coupling.paper import fit_pair
    from streampac.messages import Update
    from streampac.offline.analysis import analyze

__all__ = [
    "PairModel",
    "StreampacError",
    "Tracker",
    "Update",
    "__version__",
    "analyze",
    "analyze_window",
    "fit_pair",
    "to_json",
]

_HOMES = {
    "PairModel": "coupling.canonical",
    "Tracker": "api",
    "Update": "messages",
    "analyze": "offline.analysis",
    "analyze_window": "api",
    "fit_pair": "coupling.paper",
    "to_json": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streampac' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streampac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
