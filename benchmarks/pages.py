"""Puts measured tables into the Markdown pages, between `<!-- name -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [*DOCS.glob("*.md"), *ROOT.glob("benchmarks/**/README.md")]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def fill(name: str, text: str) -> None:
    """Show the text, and put it in the block of that name, on whichever page that stands."""
    print(f"\n{name}\n{text}", flush=True)
    block = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for path in PAGES:
        filled, count = block.subn(lambda _: text + "\n", path.read_text("utf-8"), count=1)
        if count:
            path.write_text(filled, "utf-8")
            return
    raise LookupError(f"No page has a block that starts with <!-- {name} -->")
