"""The rig's end of a loopback socket or a pseudo-terminal."""

import os
import re
import select
import socket
import struct
import threading
import tty
from types import SimpleNamespace


class UdpRig:
    def __init__(self, host="127.0.0.1"):
        self.options = {"listen": "127.0.0.1:0"}
        self.host, self.socket, self.address = host, None, None
        self.restart()

    def find(self, text):
        self.address = ("127.0.0.1", int(re.search(r"UDP 127\.0\.0\.1:(\d+)", text)[1]))

    def restart(self):
        """It comes back on another port."""
        old, self.socket = self.socket, socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((self.host, 0))
        if old:
            old.close()

    def write(self, data):
        self.socket.sendto(data, self.address)

    def send(self, *values):
        self.write(struct.pack(f"<{len(values)}d", *values))

    def reply(self, seconds=10):
        if not select.select([self.socket], [], [], seconds)[0]:
            return None
        return [value for (value,) in struct.iter_unpack("<d", self.socket.recv(65536))]

    def close(self):
        self.socket.close()


class SerialRig:
    """A link stands for the device's name, which stays the same when it is plugged in again."""

    def __init__(self, link):
        self.link, self.options = link, {"port": str(link)}
        self.plug()

    def find(self, text):
        assert str(self.link) in text

    def plug(self):
        self.ends, self.received = os.openpty(), b""
        tty.setraw(self.ends[1])
        os.set_blocking(self.ends[0], False)
        self.link.symlink_to(os.ttyname(self.ends[1]))

    def write(self, data):
        while data:
            assert select.select([], [self.ends[0]], [], 10)[1], "nobody reads the port"
            data = data[os.write(self.ends[0], data) :]

    def send(self, *values):
        self.write(",".join(repr(float(value)) for value in values).encode() + b"\r\n")

    def line(self, seconds=10):
        while b"\n" not in self.received:
            if not select.select([self.ends[0]], [], [], seconds)[0]:
                return None
            self.received += os.read(self.ends[0], 65536)
        line, _, self.received = self.received.partition(b"\n")
        return line

    def reply(self, seconds=10):
        line = self.line(seconds)
        return None if line is None else [float(cell) for cell in line.split(b",")]

    def close(self):
        self.link.unlink(missing_ok=True)
        for end in self.ends:
            os.close(end)
        self.ends = ()


class PortServer:
    """A serial port on the network, for one client: plain, or under pyserial's own RFC 2217 server."""

    def __init__(self, scheme):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(10)
        self.url = f"{scheme}://127.0.0.1:{self.listener.getsockname()[1]}"
        self.received = b""
        self.thread = threading.Thread(target=self._serve, args=[scheme], daemon=True)
        self.thread.start()

    def _serve(self, scheme):
        import serial.rfc2217

        self.connection, _ = self.listener.accept()
        with self.connection:
            payload = lambda data: [data]  # noqa: E731
            if scheme == "rfc2217":
                writer = SimpleNamespace(write=self.connection.sendall)
                payload = serial.rfc2217.PortManager(serial.serial_for_url("loop://"), writer).filter
            while data := self.connection.recv(4096):
                self.received += b"".join(payload(data))

    def close(self):
        self.thread.join(10)
        self.listener.close()
