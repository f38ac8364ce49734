"""A real mosquitto on a free loopback port, and a subscriber that collects what it hears."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
from pathlib import Path
from typing import NamedTuple

import paho.mqtt.client as paho
import pytest

from tests.support.processes import free_port, wait_until


def find_program(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    return path or pytest.skip(f"needs {name}")


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker:` runs it; `stop` and `start` keep the port."""

    def __init__(self, folder, *, login=None, tls=False, acl=None):
        """`login` is (user, password). With `tls`, clients must trust `ca_file`."""
        self._program = find_program("mosquitto")
        self.port = free_port()
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.login = login
        self.process = None
        self._folder = Path(folder) / f"mosquitto-{self.port}"
        self._folder.mkdir(parents=True)
        self.ca_file = self._folder / "certificate.pem" if tls else None
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "set_tcp_nodelay true",
            *(self._passwords() if login else ["allow_anonymous true"]),
            *(self._certificate() if tls else []),
        ]
        if acl:
            (self._folder / "acl").write_text(acl)
            lines += [f"acl_file {self._folder / 'acl'}", "allow_anonymous true"]
        (self._folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with (self._folder / "mosquitto.log").open("a") as log:
            command = [self._program, "-c", self._folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(self._listening, "mosquitto to listen")

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def restart(self):
        self.stop()
        self.start()

    def subscribe(self, topic="streampac/#"):
        return Subscriber(self.port, topic, login=self.login, ca_file=self.ca_file)

    def _listening(self):
        assert self.process.poll() is None, (self._folder / "mosquitto.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _passwords(self):
        file = self._folder / "passwords"
        command = [find_program("mosquitto_passwd"), "-c", "-b", file, *self.login]
        subprocess.run(command, check=True, capture_output=True)
        return [f"password_file {file}"]

    def _certificate(self):
        key = self._folder / "key.pem"
        request = (
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
            "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        )
        command = [find_program("openssl"), *request.split(), "-keyout", key, "-out", self.ca_file]
        subprocess.run(command, check=True, capture_output=True)
        return [f"certfile {self.ca_file}", f"keyfile {key}"]


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool

    @property
    def json(self):
        """Strictly: NaN and Infinity fail."""
        return json.loads(self.payload, parse_constant=pytest.fail)


class Subscriber:
    """Collects on its own thread from any broker on 127.0.0.1, and reconnects by itself.

    Entering it waits until it has subscribed.
    """

    def __init__(self, port, topic="streampac/#", *, login=None, ca_file=None):
        self.received = []
        self.subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(topic)
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = lambda _client, _data, message: self.received.append(
            Received(message.topic, message.payload, message.retain)
        )
        if login:
            client.username_pw_set(*login)
        if ca_file:
            client.tls_set(str(ca_file))
        client.reconnect_delay_set(0.05, 0.2)
        client.connect_async("127.0.0.1", port)

    def __enter__(self):
        self._client.loop_start()
        wait_until(self.subscribed.is_set, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
        # The callbacks hold the client in a cycle, which would keep its sockets open.
        self._client.on_connect = self._client.on_message = None
        self._client.on_subscribe = self._client.on_disconnect = None
        del self._client

    def messages(self, ending):
        """The JSON so far on topics that end so, such as `/update` or `CA1/target/theta`."""
        return [message.json for message in list(self.received) if message.topic.endswith(ending)]

    def wait_for(self, ending, condition=lambda _: True, timeout_s=60):
        """The first such message, past or future, that meets the condition."""
        return wait_until(
            lambda: next(filter(condition, self.messages(ending)), None),
            f"a message on {ending}",
            timeout_s,
        )

    def publish(self, topic, payload, *, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(30)
