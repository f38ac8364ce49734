"""Users' text as a cell of a BIDS table, which has no quoting and is opened in spreadsheets."""

import logging
import re
from collections.abc import Sequence

from streampac.errors import listing
from streampac.sources.channels import unique_labels
from streampac.text import printable

log = logging.getLogger(__name__)

_RISKY_STARTS = ("=", "+", "-", "@", '"')
_NUMBER = re.compile(r"[-+]\d+\.?\d*")
_MISSING = "n/a"


def cell(text: str) -> str:
    """Tabs and line breaks are spelt out. An apostrophe keeps a formula, or n/a, as text."""
    text = printable(text).strip()
    is_risky = text.startswith(_RISKY_STARTS) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_risky or text == _MISSING else text


def channel_names(labels: Sequence[str]) -> tuple[str, ...]:
    """BrainVision reads \\1 as a comma, and mne-bids reads 1,2 as 1.2."""
    cells = (re.sub(r"(?<=\d),(?=\d)", ", ", cell(label)).replace("\\1", "/1") for label in labels)
    names = unique_labels(cells)
    if changed := [
        f"{old!r} as {new}" for old, new in zip(labels, names, strict=True) if old != new
    ]:
        log.warning("To keep the tables sound, channels are renamed: %s.", listing(changed))
    return names
