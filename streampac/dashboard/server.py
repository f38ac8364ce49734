"""The Bokeh server, and the dashboard that runs inside a monitor."""

import contextlib
import errno
import logging
import socket
from collections.abc import AsyncIterator, Callable
from typing import Any, Self

from bokeh.application import Application
from bokeh.application.application import SessionContext
from bokeh.application.handlers import FunctionHandler, Handler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import RequestHandler

from streampac.dashboard import link
from streampac.dashboard.operator_page import operator_page
from streampac.dashboard.state import Board, Monitor
from streampac.errors import StreampacError
from streampac.messages import Command
from streampac.settings import Settings

_log = logging.getLogger(__name__)

_EVERY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}
"""The addresses that mean every interface, and how this machine reaches each."""
_PORT_REMEDY = "Choose another with --dashboard PORT (0 picks a free one), or --dashboard off."
_RELEASE_AFTER_MS = 10_000
"""How long a closed tab's session lingers, and how often that is checked."""
_LARGEST_MESSAGE_BYTES = 100_000
_LONGEST_OPENING_WAIT_S = 0.3
_CHATTY_LOGGERS = ("bokeh.server.views.ws", "tornado.access")
"""They warn of a tab that closes mid-frame, and of a mistyped address."""


class Dashboard(Monitor):
    """The operator's page for this process's monitor, served while the context is open."""

    def __init__(
        self, settings: Settings, name: str, on_command: Callable[[Command], None]
    ) -> None:
        board = Board()
        super().__init__(name, board.changes)
        board.monitors[name] = self
        self.send = on_command
        self._server = serve(operator_page(board), settings.bind, int(settings.dashboard))
        self.url = ""

    async def __aenter__(self) -> Self:
        self.url = await self._server.__aenter__()
        return self

    async def __aexit__(self, *exception: Any) -> None:
        await self._server.__aexit__(*exception)


class _BetweenHops(Application):
    """Opens a tab just after a hop's updates, when the next hop is furthest off."""

    def __init__(self, handler: Handler, changes: link.Changes) -> None:
        super().__init__(handler)
        self._changes = changes

    async def on_session_created(self, session_context: SessionContext) -> None:
        await self._changes.wait(self._changes.count, _LONGEST_OPENING_WAIT_S)


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish(link.UNKNOWN_HOST)


class _HostChecking(BokehTornado):
    """Bokeh checks only a websocket's Origin, and Tornado skips that where it equals the Host."""

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        if not link.is_own_host(request.host_name, self.websocket_origins):
            return self.get_handler_delegate(request, _Refusal)
        return super().find_handler(request, **options)


@contextlib.asynccontextmanager
async def serve(
    page: link.Page, bind: str, port: int, port_remedy: str = _PORT_REMEDY
) -> AsyncIterator[str]:
    """Serve a page on the running event loop, and give its address."""
    listener = listen(bind, port, port_remedy)
    address, port = listener.getsockname()[:2]
    host = _EVERY_INTERFACE.get(bind, f"[{bind}]" if ":" in bind else bind)
    names = {"localhost", "127.0.0.1", host.lower()}
    if bind in _EVERY_INTERFACE:
        names |= {socket.gethostname().lower(), f"{socket.gethostname().lower()}.local"}

    access = link.Access(exposed=not link.is_loopback(address))

    def open_tab(document: Document) -> None:
        # By whichever of its addresses the server was reached, that origin is its own page.
        if request := getattr(document.session_context, "request", None):
            application.websocket_origins.add(request.host.lower())
        page.open(document, access)

    application: BokehTornado = _HostChecking(
        _BetweenHops(FunctionHandler(open_tab), changes=page.changes),
        extra_websocket_origins=[f"{name}:{port}" for name in names],
        check_unused_sessions_milliseconds=_RELEASE_AFTER_MS,
        unused_session_lifetime_milliseconds=_RELEASE_AFTER_MS,
        websocket_max_message_size_bytes=_LARGEST_MESSAGE_BYTES,
        include_headers=[],
        include_cookies=[],
    )
    http = HTTPServer(application)
    http.add_socket(listener)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    for name in _CHATTY_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    url = f"http://{host}:{port}/"
    _log.info("Dashboard: %s", url)
    if access.exposed and page.obey:
        _log.info("With its controls: %s?token=%s", url, access.token)
    try:
        yield url
    finally:
        await _stop(server, http)


async def _stop(server: BaseServer, http: HTTPServer) -> None:
    """Hang up on the tabs, which Bokeh would leave connected to nothing."""
    for session in server.get_sessions():
        for websocket in link.sockets(session.document):
            websocket.on_connection_close()  # Unlike `close`, it waits for no answer.
    server.stop()
    await http.close_all_connections()
    if hasattr(server, "wait_until_stopped"):  # From 3.10 on, Bokeh stops in a task of its own.
        await server.wait_until_stopped()


def listen(bind: str, port: int, port_remedy: str = _PORT_REMEDY) -> socket.socket:
    family = socket.AF_INET6 if ":" in bind else socket.AF_INET
    try:
        listener = socket.create_server((bind, port), family=family)
    except (OSError, TypeError) as error:
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE:
            cause = f"Port {port} is in use, perhaps by another dashboard. {port_remedy}"
        elif code == errno.EACCES:
            cause = f"This user may not open port {port}. {port_remedy}"
        else:
            cause = f"{bind!r} is not an address of this machine. Give --bind one that is."
        raise StreampacError(f"The dashboard cannot start. {cause}") from None
    listener.setblocking(False)
    return listener
