"""A real mosquitto on a free loopback port, and clients of it."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from cluster import until
from lab import do

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH')}:/usr/sbin:/usr/local/sbin")


def need_mosquitto():
    if MOSQUITTO is None:
        (pytest.fail if os.environ.get("HOPSIGHT_TEST_EVERYTHING") else pytest.skip)("it needs mosquitto")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_served(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """Call `require_login` and `require_tls` before `start`."""

    def __init__(self, folder):
        need_mosquitto()
        self.folder = Path(folder)
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.process = None
        self._login = None
        self._ca = None
        self._clients = []
        # As root it would become a user who cannot read the test's folder.
        self._settings = ["user root"] if os.geteuid() == 0 else []
        self._settings += [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true"]

    def require_login(self, username, password):
        self._login = username, password
        passwords = self.folder / "passwords"
        passwords.write_text(f"{username}:{password}\n")
        do("mosquitto_passwd", "-U", passwords)
        self._settings.append(f"password_file {passwords}")

    def require_tls(self, of_clients=False):
        """Gives its certificate and its key, which serve for a client too."""
        self._ca, key = self.folder / "broker.pem", self.folder / "broker.key"
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
        do(
            "openssl",
            *request.split(),
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-out",
            self._ca,
            "-keyout",
            key,
        )
        self._settings += [f"cafile {self._ca}", f"certfile {self._ca}", f"keyfile {key}"]
        self._settings.append(f"require_certificate {str(of_clients).lower()}")
        return str(self._ca), str(key)

    def start(self):
        settings = self.folder / "mosquitto.conf"
        settings.write_text("\n".join([*self._settings, f"allow_anonymous {str(not self._login).lower()}\n"]))
        self.process = subprocess.Popen([MOSQUITTO, "-c", settings], stderr=subprocess.DEVNULL)
        until(lambda: is_served(self.port), 10, "mosquitto")
        return self

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait(10)

    def client(self, topic=None):
        """A paho client, which keeps the payloads of that topic in `heard`."""
        import paho.mqtt.client as paho

        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.heard = []
        subscribed = []
        if self._login:
            client.username_pw_set(*self._login)
        if self._ca:
            client.tls_set(str(self._ca), str(self._ca), str(self._ca.with_suffix(".key")))
        client.on_connect = lambda *_: client.subscribe(topic or "nothing")
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda client, userdata, message: client.heard.append(message.payload)
        client.reconnect_delay_set(0.1, 0.1)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        self._clients.append(client)
        until(lambda: subscribed, 10, "the subscription")
        return client

    def close(self):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()
        self.kill()
