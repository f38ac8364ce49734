"""Where messages are found: the broker's address, and the names of the topics on it."""

import os
import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit

from streampac.errors import StreampacError
from streampac.settings.load import PASSWORD_VARIABLE, USER_VARIABLE, refuse_login

ROOT = "streampac"
CA_VARIABLE = "STREAMPAC_MQTT_CA_FILE"

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_NONCHARACTERS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
# A broker drops a client that sends a control character, a surrogate or a noncharacter.
_RESERVED = re.compile(f"[/+#%\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NONCHARACTERS}]")


def escape(name: str) -> str:
    """A name as one level of a topic. All else, spaces and accents too, is left as it is."""
    return _RESERVED.sub(lambda found: quote(found[0], safe="", errors="surrogatepass"), name)


class Topics:
    """The topics of one monitor."""

    def __init__(self, name: str) -> None:
        self.prefix = f"{ROOT}/{escape(name)}"
        self.status = f"{self.prefix}/status"
        self.meta = f"{self.prefix}/meta"
        self.feedback = f"{self.prefix}/feedback"
        self.event = f"{self.prefix}/event"
        self.control = f"{self.prefix}/control"
        self.trigger = f"{self.prefix}/trigger"

    def update(self, channel: str) -> str:
        return f"{self.prefix}/{escape(channel)}/update"

    def target(self, channel: str, target: str) -> str:
        return f"{self.prefix}/{escape(channel)}/target/{escape(target)}"

    def preview(self, channel: str) -> str:
        return f"{self.prefix}/{escape(channel)}/preview"

    def evidence_map(self, channel: str) -> str:
        return f"{self.prefix}/{escape(channel)}/evidence_map"


def kind_of(topic: str) -> str | None:
    """The last level of a monitor's or a channel's topic, such as `status` or `update`."""
    levels = topic.split("/")
    return levels[-1] if len(levels) in (3, 4) else None


def monitor_of(topic: str) -> str | None:
    """The name that follows `streampac/`, whatever comes after it and however it is escaped."""
    root, *levels = topic.split("/", 2)
    return unquote(levels[0]) if levels and unquote(root) == ROOT else None


def trigger_client_id(client_id: str) -> str:
    """The id of the second connection that a monitor has to an outside broker, for triggers."""
    return f"{client_id[:-1]}t"


@dataclass(frozen=True)
class BrokerAddress:
    """How to reach a broker. As text it is the URL, which holds no credentials."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_broker(url: str) -> BrokerAddress:
    """Read `mqtt://HOST:PORT` or `mqtts://HOST:PORT`, and take the login from the environment."""
    refuse_login(url)
    try:
        scheme, host, port = _split(url)
    except ValueError:
        raise StreampacError(
            f"{url!r} is not a broker's address. Give --mqtt as mqtt://HOST:PORT or "
            "mqtts://HOST:PORT. A monitor also takes embedded or off."
        ) from None
    username = os.environ.get(USER_VARIABLE) or None
    password = os.environ.get(PASSWORD_VARIABLE) or None
    if password and not username:
        raise StreampacError(f"{PASSWORD_VARIABLE} is set without {USER_VARIABLE}. Set both.")
    tls = _tls_context() if scheme == "mqtts" else None
    return BrokerAddress(host, port, tls, username, password)


def _split(url: str) -> tuple[str, str, int]:
    parts = urlsplit(url.strip())
    if parts.scheme not in _DEFAULT_PORTS or parts.path.strip("/") or parts.fragment:
        raise ValueError(url)
    if not parts.hostname or not parts.hostname.encode("idna") or parts.port == 0:
        raise ValueError(url)
    return parts.scheme, parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme]


def _tls_context() -> ssl.SSLContext:
    ca_file = os.environ.get(CA_VARIABLE) or None
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise StreampacError(
            f"Cannot read certificates from {ca_file} ({error.strerror}). Point {CA_VARIABLE} at "
            "the PEM file of the authority that signed the broker's certificate."
        ) from None
