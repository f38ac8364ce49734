"""The server, as seen by clients that are not browsers."""

import gc
import json
import re
import socket
import time
import urllib.error
import urllib.request
import weakref
from urllib.parse import urlsplit

import pytest
from bokeh.util.token import generate_jwt_token, generate_session_id
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from streampac import StreampacError
from streampac.dashboard import link, server
from streampac.dashboard.server import Dashboard
from streampac.messages import Command
from streampac.settings import Settings
from tests.support.dashboards import Rig, shows
from tests.support.processes import wait_until
from tests.support.reports import make_meta


def rig(**settings):
    settings = Settings(**{"dashboard": 0, **settings})
    return Rig(lambda on_command: Dashboard(settings, "rig", on_command), make_meta())


def open_socket(url, origin, host=None):
    """`host` goes into the Host header only."""
    token = generate_jwt_token(generate_session_id())
    port = urlsplit(url).port
    address = f"ws://{host or f'127.0.0.1:{port}'}/ws"
    connection = socket.create_connection(("127.0.0.1", port))
    return connect(address, sock=connection, origin=origin, subprotocols=["bokeh", token])


def get(url, **headers):
    request = urllib.request.Request(url, headers=headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return reply.read().decode()


def test_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(StreampacError, match=f"Port {port} is in use.*--dashboard"):
            rig(dashboard=port).__enter__()


def test_address_is_logged_and_the_port_is_free_afterwards(caplog):
    with caplog.at_level("INFO", "streampac"), rig() as running:
        url = running.output.url
        assert url in caplog.text
        assert url.startswith("http://127.0.0.1:")
        assert "Comodulogram" in get(url)
    with rig(dashboard=urlsplit(url).port) as again:
        assert again.output.url == url


def test_only_its_own_pages_may_connect():
    with rig() as running:
        url = running.output.url
        port = urlsplit(url).port
        for host in ("localhost", "127.0.0.1"):
            with open_socket(url, f"http://{host}:{port}") as client:
                assert json.loads(client.recv(30))["msgtype"] == "ACK"
        for origin in (f"http://elsewhere.invalid:{port}", f"http://127.0.0.1:{port + 1}"):
            with pytest.raises(InvalidStatus, match="403"):
                open_socket(url, origin)


@pytest.mark.parametrize(
    "host", ["127.0.0.2:9000", "[::1]:9000", "LocalHost:9000", "lab.example:80"]
)
def test_a_page_may_be_reached_by_an_address_a_tunnel_or_a_listed_name(host, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "lab.example:80")
    with rig() as running:
        assert "Comodulogram" in get(running.output.url, Host=host)


def test_a_page_reached_by_another_address_may_connect():
    with rig() as running:
        get(running.output.url, Host="127.0.0.2:9000")
        with open_socket(running.output.url, "http://127.0.0.2:9000") as client:
            assert json.loads(client.recv(30))["msgtype"] == "ACK"


def test_every_request_for_another_name_is_refused():
    with rig() as running:
        url = running.output.url
        port = urlsplit(url).port
        for name in ("other.example", "localhost.other.example", "127.0.0.1.other.example"):
            host = f"{name}:{port}"
            for path in ("", "static/js/bokeh.min.js", "autoload.js", "metadata"):
                with pytest.raises(urllib.error.HTTPError, match="403") as refusal:
                    get(url + path, Host=host)
                with refusal.value as reply:
                    assert b"BOKEH_ALLOW_WS_ORIGIN" in reply.read()
            with pytest.raises(InvalidStatus, match="403"):
                open_socket(url, f"http://{host}", host)


@pytest.mark.slow
def test_beyond_loopback_the_controls_need_the_token(visit, monkeypatch, caplog):
    monkeypatch.setattr(link, "is_loopback", lambda _: False)
    with caplog.at_level("INFO", "streampac"), rig() as running:
        for query in ("", "?token=wr%C3%B6ng"):
            page = visit(running.output.url + query).page
            shows(page, "#mi", "0.42")
            assert page.locator("#pause").is_disabled()
            assert "token" in page.locator("#obstacle").inner_text()
            page.evaluate("link.command('restart_baseline')")
        page = visit(re.search(r"With its controls: (\S+)", caplog.text)[1]).page
        page.get_by_role("button", name="Pause").click()
        assert wait_until(lambda: running.commands, "the command") == [Command(action="pause")]


def test_closed_tabs_are_released(monkeypatch):
    def tabs():
        gc.collect()
        time.sleep(0.1)
        return len(alive)

    class Tab(link._Tab):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            alive.add(self)

    alive = weakref.WeakSet()
    monkeypatch.setattr(link, "_Tab", Tab)
    monkeypatch.setattr(server, "_RELEASE_AFTER_MS", 200)
    with rig() as running:
        url = running.output.url
        with open_socket(url, url.rstrip("/")) as client:
            client.recv(30)
            assert tabs() == 1
        get(url)
        wait_until(lambda: not tabs(), "the sessions to be released")
