"""The manual says what the code does: its links lead somewhere, and its examples run."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "replay_data" / "README.md"]
PAGES += sorted(ROOT.glob("docs/*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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


@pytest.mark.parametrize(
    ("name", "printed"), [("api", "coupled"), ("paper-profile", "monophasic"), ("simulate", "ch4")]
)
def test_python_examples_run(capsys, monkeypatch, name, printed):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MPLBACKEND", "template")
    page = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert printed in capsys.readouterr().out


def test_troubleshooting_quotes_real_messages():
    sources = [ROOT / "run.py", *ROOT.glob("streampac/**/*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    cells = re.findall(r"^\| (`.*?`) \|", page, re.MULTILINE)
    quotes = [part.strip() for cell in cells for part in re.findall("[^`…]+", cell)]
    assert len(quotes) > 10
    assert [quote for quote in quotes if quote not in texts] == []


def test_the_architecture_names_real_files():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    names = re.findall(r"`(\w+/[\w/]+\.py)`", page)
    assert len(names) > 15
    assert [
        n for n in names if not any((at / n).exists() for at in (ROOT, ROOT / "streampac"))
    ] == []
