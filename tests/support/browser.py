"""Real Chromium, driven by Playwright.

with chromium() as browser:
    tab = open_tab(browser, url)
    tab.page.get_by_text("Coupled").wait_for()
    assert tab.problems == []
"""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import Page, sync_playwright

OTHER_NAME = "other.example"
"""Somebody else's name, which this browser takes to 127.0.0.1."""
_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # No name but this machine's resolves, so a page that reaches outside is noted and fails.
    f"--host-resolver-rules=MAP {OTHER_NAME} 127.0.0.1, MAP * ~NOTFOUND, "
    "EXCLUDE localhost, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
]
_LOCAL_HOSTS = (None, "localhost", "127.0.0.1")
_TIMEOUT_MS = 60_000


@dataclass(frozen=True)
class Tab:
    page: Page
    problems: list[str] = field(default_factory=list)
    """Console errors, uncaught exceptions, HTTP errors and requests to other machines."""


@contextmanager
def chromium():
    """The Chromium on PATH. Playwright holds this thread's event loop until the block ends."""
    path = next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def open_tab(browser, url, size=(1366, 768)):
    """Load a page, from a server or a `file:` URL, and watch it for problems."""
    page = browser.new_page(viewport={"width": size[0], "height": size[1]})
    page.set_default_timeout(_TIMEOUT_MS)
    tab = Tab(page)

    def note(is_problem, text):
        if is_problem:
            tab.problems.append(text)

    def note_outside(request):
        note(urlsplit(request.url).hostname not in _LOCAL_HOSTS, f"outside: {request.url}")

    page.on("console", lambda line: note(line.type == "error", f"console: {line.text}"))
    page.on("pageerror", lambda error: note(True, f"uncaught: {error}"))
    page.on("response", lambda reply: note(reply.status >= 400, f"{reply.status}: {reply.url}"))
    page.on("request", note_outside)
    page.on("websocket", note_outside)
    page.goto(url)
    return tab
