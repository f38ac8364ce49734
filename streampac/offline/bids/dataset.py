"""Where a run goes in a dataset, and how it joins one that exists without overwriting anything."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from streampac.errors import StreampacError
from streampac.text import decode

_DESCRIPTION = "dataset_description.json"


@dataclass(frozen=True)
class Entities:
    """What BIDS names a recording by."""

    subject: str
    session: str | None
    task: str
    run: int
    datatype: str

    def __post_init__(self) -> None:
        for option in ("subject", "session", "task"):
            label = getattr(self, option)
            if label is not None and not re.fullmatch(r"[A-Za-z0-9]{1,60}", label):
                raise StreampacError(
                    f"--{option} is {label!r}, and BIDS allows only letters and digits. "
                    "Give up to 60 of those, such as 01 or rest."
                )

    @property
    def number(self) -> str:
        return f"{self.run:02d}"

    @property
    def stem(self) -> Path:
        """Within the dataset, up to the run's number."""
        folders = [f"sub-{self.subject}", *([f"ses-{self.session}"] if self.session else [])]
        return Path(*folders, self.datatype, "_".join([*folders, f"task-{self.task}", "run-"]))

    @property
    def header(self) -> Path:
        return Path(f"{self.stem}{self.number}_{self.datatype}.vhdr")


def check_free(root: Path, names: Sequence[Entities]) -> None:
    """Refuse a folder that holds other things, and runs that the dataset already has."""
    shown = (path for path in root.glob("*") if not path.name.startswith("."))
    if not (root / _DESCRIPTION).is_file() and any(shown):
        raise StreampacError(
            f"{root} holds files but no {_DESCRIPTION}, so it is not a BIDS dataset. "
            "Give a dataset, or a new or empty folder."
        )
    stem = root / names[0].stem
    numbered = (re.match(rf"{stem.name}(\d+)_", path.name) for path in stem.parent.glob("*"))
    taken = {int(match[1]) for match in numbered if match}
    if clashes := [name for name in names if name.run in taken]:
        raise StreampacError(
            f"{stem}{clashes[0].number} exists, and is not overwritten. "
            f"Give --run {max(taken) + 1}, or another --subject, --session or --task."
        )


def merge(draft: Path, root: Path) -> None:
    """New files move in. Tables of participants, scans and electrodes gain rows."""
    unwanted = {"README"} if any(root.glob("README*")) else set()
    if (root / "participants.tsv").exists():
        unwanted.add("participants.json")  # It describes columns that their table may not have.
    for source in sorted(filter(Path.is_file, draft.rglob("*"))):
        target = root / source.relative_to(draft)
        if source.suffix == ".lock" or source.name in unwanted:
            continue
        if not (target.exists() or target.is_symlink()):
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
        elif source.name.endswith(("participants.tsv", "_scans.tsv", "_electrodes.tsv")):
            _append_rows(source, target)


def edit_table(path: Path, changes: Mapping[str, Mapping[str, str]]) -> None:
    """Keep the rows whose first cell is in `changes`, with the cells that it gives by column."""
    header, *rows = _cells(path.read_bytes())
    kept = [
        {**dict(zip(header, row, strict=True)), **changes[row[0]]}
        for row in rows
        if row[0] in changes
    ]
    lines = [header, *([row[column] for column in header] for row in kept)]
    path.write_bytes("".join("\t".join(line) + "\n" for line in lines).encode())


def _append_rows(source: Path, target: Path) -> None:
    """Those whose first cell is new, in the columns that the table has."""
    held = target.read_bytes()
    (columns, *rows), old = _cells(source.read_bytes()), _cells(held)
    header = old[0] if old else columns
    known = {dict(zip(header, row, strict=False)).get(columns[0]) for row in old}
    new = [dict(zip(columns, row, strict=True)) for row in rows if row[0] not in known]
    lines = [*([] if old else [header]), *([row.get(c, "n/a") for c in header] for row in new)]
    ending = "\r\n" if b"\r\n" in held else "\n"
    opening = ending if held and lines and not held.endswith(b"\n") else ""
    if lines:
        with target.open("ab") as file:
            file.write((opening + "".join("\t".join(line) + ending for line in lines)).encode())


def _cells(table: bytes) -> list[list[str]]:
    return [line.split("\t") for line in decode(table).lstrip("\ufeff").splitlines() if line]
