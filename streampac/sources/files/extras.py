"""The libraries that come with the extra `ephys`."""

import importlib
from typing import Any

from streampac.errors import StreampacError


def library(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StreampacError(
            f"Reading it needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            'Install the extra: pip install "streampac[ephys]".'
        ) from error
