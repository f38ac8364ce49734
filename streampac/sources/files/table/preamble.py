"""What the lines above a table state: its rate, and the labels and units of its channels."""

import re

from streampac.sources.files.table import cells

RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _-]*(?:rate|freq(?:uency)?)|\b(?:fs|srate|sfreq|abtastrate)|^\W*rate"
    r"|\bsampling(?=:))"
    r"(?:[ _]*[(\[]?(k?)hz[)\]]?)?[\s\"=:;,]*(?:of |is |eeg_)?"
    r"(\d(?:[\d.,]|[ '](?=\d{3}\b))*(?:e[+-]?\d+)?)\s*(khz|ks/s|ksps)?",
    re.IGNORECASE,
)
_PERIOD = r"(\d[\d.,]*(?:e[+-]?\d+)?)\s*([mµμu]?)s(?:ec(?:onds?)?)?\b"
_INTERVALS = (
    re.compile(rf"(?:^\W*|sampl(?:e|ing)[ _-]*)(?:interval|period|dt)[\s\"=:;,]+{_PERIOD}", re.I),
    re.compile(rf"^\W*{_PERIOD}/sample", re.I),
)
_LABELS = re.compile(
    r"(?:^|[^\w\s])\s*(?:labels|channel[ _]?(?:names|labels|titles?)|channels|columns?)\"?\s*[:=]",
    re.I,
)
STATEMENT = re.compile(r" = |^OpenBCI Raw")
"""Such a line is no header, however many words it has."""
_UNITS = re.compile(r"\b(?:units|unitname)\s*[:=]", re.I)


def rate_hz(above: list[str]) -> float | None:
    """None unless the lines that state a rate agree. An interval counts where none does."""
    rates_hz = set()
    for found in filter(None, map(RATE.search, above)):
        text = re.sub("[ ']", "", found[2].rstrip(".,"))
        if stated := cells.number(text, "," if "," in text else ""):
            rates_hz.add(stated * (1000 if found[1] or found[3] else 1))
    rates_hz = rates_hz or set(filter(None, map(rate_of_interval_hz, above)))
    return rates_hz.pop() if len(rates_hz) == 1 else None


def rate_of_interval_hz(line: str) -> float | None:
    for found in filter(None, (pattern.search(line) for pattern in _INTERVALS)):
        if interval := cells.number(found[1]):
            rate = {"": 1, "m": 1e3}.get(found[2].lower(), 1e6) / interval
            return float(round(rate) if abs(rate - round(rate)) < 1e-5 * rate else rate)
    return None


def listed_labels(above: list[str], width: int) -> list[str]:
    """From a line such as `labels: Fz Cz`, which need not name the time columns in front."""
    if biopac := _biopac_labels(above, width):
        return biopac
    labels = _listed(_LABELS, above, width)
    is_last = (
        bool(above) and _LABELS.search(next(filter(str.strip, reversed(above)), "")) is not None
    )
    has_header = any(
        len(re.split(r"[\t,;]", line)) >= width and not re.search(r"[:=]", line)
        for line in above[-2:]
        if line.strip()
    )
    return labels if is_last or not has_header else []


def listed_units(above: list[str], width: int) -> list[str]:
    return _listed(_UNITS, above, width)


def _biopac_labels(above: list[str], width: int) -> list[str]:
    """After `2 channels`, a line for each name and a line for its unit; then the time's unit."""
    for place, line in enumerate(above):
        if (found := re.fullmatch(r"(\d+) channels?", line.strip())) and "CH" in above[-1]:
            names = [name.strip() for name in above[place + 1 : -1 : 2]]
            if len(names) == int(found[1]) and width - len(names) in (0, 1):
                return [f"time ({re.split(r'[^a-zA-Z]', above[-1])[0]})"] * (
                    width - len(names)
                ) + names
    return []


def _listed(key: re.Pattern[str], above: list[str], width: int) -> list[str]:
    for found in (found for line in above for found in key.finditer(line)):
        rest = found.string[found.end() :]
        if rest.startswith("\t"):
            names = rest[1:].rstrip("\t").split("\t")
        else:
            # The list ends at its bracket, or where the line's next `key:` begins.
            rest = re.split(r"\]|,[^,]*:", rest)[0].strip(" [,")
            names = re.split(r"[,;\t]" if re.search(r"[,;\t]", rest) else r"\s+", rest)
        names = [name.strip(" \"'") for name in names]
        is_count = len(names) == 1 and not rest.startswith("\t") and names[0][:1].isdigit()
        if max(1, width - 2) <= len(names) <= width and any(names) and not is_count:
            return [""] * (width - len(names)) + names
    return []
