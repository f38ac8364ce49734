"""How a page is kept up to date in a browser, and who may look at it or use its controls.

Building and serialising figures for each tab would hold the event loop, which the closed loop
shares, for a quarter of a second. So the figures are part of the page, made once, and a tab's
Bokeh session holds just two sources: the browser's request, and the frame that answers it.

The browser asks again once it has shown a frame. A tab that is slow, hidden or frozen therefore
has at most one frame waiting. Each frame returns the time of its request, by the browser's own
clock, which lets web/link.js tell how old its picture is without trusting this server.
"""

import asyncio
import contextlib
import ipaddress
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import bokeh
import jinja2
import msgspec
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.models import ColumnDataSource, CustomJS, Plot
from bokeh.server.util import match_host
from bokeh.settings import settings as bokeh_settings
from tornado.httputil import split_host_and_port
from tornado.websocket import WebSocketHandler

from streampac.messages import Command
from streampac.plots.frames import DARK, Frame, encode, figures_script

_log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.35
"""The longest wait for news before a request is answered anyway."""
_LEAST_SPACING_S = 0.1

UNKNOWN_HOST = (
    "The dashboard does not answer to this host name. Open it by IP address or as localhost, "
    "or list the name in BOKEH_ALLOW_WS_ORIGIN."
)


class Text(msgspec.Struct, frozen=True, omit_defaults=True):
    """The content of an element. A frame's `#id` has one, or a list of them for its children."""

    text: str = ""
    tone: str = ""
    """For the style sheet, as `data-tone`."""
    level: float = 0.0
    """For the style sheet, as `--level`."""


class Changes:
    """Wakes the tabs when there is something new to show."""

    def __init__(self) -> None:
        self.count = 0
        self._event = asyncio.Event()

    def announce(self) -> None:
        self.count += 1
        self._event.set()
        self._event.clear()

    async def wait(self, seen: int, timeout_s: float) -> None:
        """Until the count is past `seen`, or the time is up."""
        if self.count == seen:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._event.wait()


class TabChoice(msgspec.Struct, frozen=True):
    """What the user of one tab has clicked. It lives in the browser, and survives a reload."""

    monitor: str | None = None
    channel: str | None = None
    target: str | None = None
    mode: str = "evidence"
    pair_hz: tuple[float, float] | None = None


class _Request(msgspec.Struct, frozen=True):
    """Every message of a tab asks for a frame. Some bring a command too."""

    sent_ms: float
    selection: TabChoice
    token: str = ""
    command: Command | None = None


@dataclass(frozen=True)
class Access:
    """The token is asked of everybody where a server is `exposed`, and else of other machines."""

    exposed: bool
    token: str = field(default_factory=lambda: secrets.token_urlsafe(16))

    def may_steer(self, document: Document, token: str) -> bool:
        if secrets.compare_digest(token.encode(), self.token.encode()):
            return True
        peers = (socket.request.remote_ip or "" for socket in sockets(document))
        return not self.exposed and all(map(is_loopback, peers))


@dataclass(frozen=True)
class Page:
    """A page, ready to be opened in any number of tabs."""

    title: str
    template: jinja2.Template
    changes: Changes
    draw: Callable[[TabChoice], Frame]
    obey: Callable[[Command, TabChoice], None] | None = None
    locked: Frame = field(default_factory=dict)
    """Drawn over the rest in a tab that may not give commands."""
    loop: asyncio.AbstractEventLoop = field(default_factory=asyncio.get_running_loop)
    """Where `draw` and `obey` are called: the loop on which the page was made."""

    def open(self, document: Document, access: Access) -> None:
        """Set up a new session."""
        document.title = self.title
        document.template = self.template
        # The page shows a lost connection itself, and comes back by loading anew.
        document.config.update(reconnect_session=False, notify_connection_status=False)
        _Tab(self, document, access)


def load_template(name: str, figures: Mapping[str, Plot]) -> jinja2.Template:
    """A page of web/, with each figure placed in the element that has its key as id."""
    files = jinja2.Environment(loader=jinja2.PackageLoader("streampac.dashboard", "web"))
    fixed = {
        "figures": figures_script(figures, DARK),
        "colours": DARK.css_variables(),
        "bokeh_version": bokeh.__version__,
    }
    for part in files.list_templates():  # Or they are compiled as the first tab opens.
        files.get_template(part)
    return files.get_template(name, globals=fixed)


class _Tab:
    """One session. Only its document refers to it, so it is released with the session.

    From 3.10 on, Bokeh runs a document's callbacks on worker threads. All state belongs to the
    event loop, so a callback does nothing but hand a message to the loop, or a frame to Bokeh.
    """

    def __init__(self, page: Page, document: Document, access: Access) -> None:
        self._page = page
        self._access = access
        self._document = document
        self._request = _Request(0.0, TabChoice())
        self._answer: asyncio.Task[None] | None = None
        self._drawn: Frame = {}
        self._shown: dict[str, bytes] = {}
        self._seen, self._sent_at = -1, 0.0
        self._frames = ColumnDataSource({"json": []})
        requests = ColumnDataSource({"json": []})
        requests.on_change("data", self._on_message)
        sources = {"frames": self._frames, "requests": requests}
        for source in sources.values():
            document.add_root(source)
        connect = CustomJS(args=sources, code="link.connect(frames, requests)")
        document.js_on_event(DocumentReady, connect)

    def _on_message(self, attr: str, old: Any, new: Any) -> None:
        try:
            request = msgspec.json.decode(new["json"][0], type=_Request)
        except (LookupError, TypeError, ValueError) as error:
            _log.debug("Ignored a malformed message from a browser: %s", error)
        else:
            self._page.loop.call_soon_threadsafe(self._on_request, request)

    def _on_request(self, request: _Request) -> None:
        if not _may_look(self._document):
            _log.warning(UNKNOWN_HOST)
            return
        clicked = request.selection != self._request.selection
        self._request = request
        if request.command and self._page.obey and self._may_steer():
            self._page.obey(request.command, request.selection)
        if self._answer:
            self._answer.cancel()
        self._answer = asyncio.create_task(self._answer_when_due(at_once=clicked))

    def _may_steer(self) -> bool:
        return self._access.may_steer(self._document, self._request.token)

    async def _answer_when_due(self, *, at_once: bool) -> None:
        """Waiting for a hop's updates puts the drawing in the lull before the next hop."""
        if not at_once:
            await asyncio.sleep(self._sent_at + _LEAST_SPACING_S - time.monotonic())
            await self._page.changes.wait(
                self._seen, self._sent_at + _HEARTBEAT_S - time.monotonic()
            )
        if self._document.session_context:
            data = {"json": [self._next_frame()]}
            self._document.add_next_tick_callback(lambda: self._frames.update(data=data))

    def _next_frame(self) -> str:
        """As JSON, with only the entries that differ from what the tab already shows."""
        self._seen, self._sent_at = self._page.changes.count, time.monotonic()
        frame = self._page.draw(self._request.selection)
        if not self._may_steer():
            frame = frame | self._page.locked
        before, self._drawn = self._drawn, frame
        encoded = {
            key: encode(new) for key, new in frame.items() if new is not before.get(key, ...)
        }
        news = {
            key: msgspec.Raw(new) for key, new in encoded.items() if new != self._shown.get(key)
        }
        self._shown |= encoded
        return encode({"sent_ms": self._request.sent_ms, "frame": news}).decode()


def _may_look(document: Document) -> bool:
    """Under `bokeh serve`, a session's sockets are the only requests that we get to see."""
    return all(
        is_own_host(socket.request.host_name, getattr(socket.application, "websocket_origins", ()))
        for socket in sockets(document)
    )


def is_own_host(name: str, origins: Iterable[str]) -> bool:
    """Whether a request asks for an IP address, or for a name that is known to be this server's.

    The owner of any other name can point it at this machine, and a browser then takes their
    scripts for ours. Ports are not compared, as a tunnel changes them.
    """
    if _address(name) is not None:
        return True
    known = ["localhost", *origins, *bokeh_settings.allowed_ws_origin()]
    return any(match_host(name, split_host_and_port(each.lower())[0]) for each in known)


def is_loopback(text: str) -> bool:
    address = _address(text)
    return address is not None and address.is_loopback


def sockets(document: Document) -> list[WebSocketHandler]:
    """Those of the document's session, to which Bokeh has no public way."""
    session = getattr(document.session_context, "session", None)
    return [connection._socket for connection in session._subscribed_connections] if session else []


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text.strip("[]"))
    except ValueError:
        return None
