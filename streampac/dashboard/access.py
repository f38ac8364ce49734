"""Who may look at a page, and who may use its controls.

The owner of any name can point it at this machine, and a browser then takes their scripts for
ours. So a request has to ask for an IP address, or for a name that is known to be this server's.
"""

import ipaddress
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field

from bokeh.document import Document
from bokeh.server.util import match_host
from bokeh.settings import settings as bokeh_settings
from tornado.httputil import split_host_and_port
from tornado.websocket import WebSocketHandler

UNKNOWN_HOST = (
    "The dashboard does not answer to this host name. Open it by IP address or as localhost, "
    "or list the name in BOKEH_ALLOW_WS_ORIGIN."
)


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


def may_look(document: Document) -> bool:
    """Under `bokeh serve`, a session's sockets are the only requests that we get to see."""
    return all(
        is_own_host(socket.request.host_name, getattr(socket.application, "websocket_origins", ()))
        for socket in sockets(document)
    )


def is_own_host(name: str, origins: Iterable[str]) -> bool:
    """Ports are left out of it, as a tunnel changes them."""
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
