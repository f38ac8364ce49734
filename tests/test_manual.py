"""The manual says what the code does: its links lead somewhere, and its examples run."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "replay_data" / "README.md"]
PAGES += [*sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks" / "validation" / "README.md"]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [
        page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme
    ] == []


def test_each_measured_table_has_one_place():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    markers = re.findall(r"^<!-- (\w+) -->$", text, re.MULTILINE)
    names = markers[::2]
    assert markers[1::2] == ["end"] * len(set(names))


def test_python_examples_run(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MPLBACKEND", "template")
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert [word for word in ("sawtooth", "\ncoupled\n", "monophasic") if word not in printed] == []


def test_troubleshooting_quotes_real_messages():
    sources = [ROOT / "run.py", *ROOT.glob("streampac/**/*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    quotes = re.findall(r"^\| `(.*?)`", page, re.MULTILINE)
    assert len(quotes) > 5
    assert [quote for quote in quotes if quote not in texts] == []


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_maintainers_pages_name_real_files(page):
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / page).read_text("utf-8"))
    folders = (ROOT, ROOT / "streampac", ROOT / "streampac" / "sources" / "files")
    assert len(names) > 10
    assert [name for name in names if not any((at / name).exists() for at in folders)] == []
