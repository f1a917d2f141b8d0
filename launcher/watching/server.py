"""The web server of `watch`. It answers a fixed list of addresses, and only reads."""

from __future__ import annotations

import importlib.util
import json
import socket
import socketserver
import threading
from collections.abc import Collection
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from hopsight.errors import Refused
from hopsight.util.extras import install_command

from ..planning.page_address import ListenAddress, host_in, is_loopback_host
from . import metrics
from .monitor import Monitor

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PLOTLY = "/plotly.min.js"
_MOST_CONNECTIONS = 64
_HEADERS = {
    # Plotly sets styles in the page.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
        "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class WatchServer(socketserver.ThreadingTCPServer):
    """`names` are further ones by which it may be asked for. Making it raises Refused."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, monitor: Monitor, listen: ListenAddress, names: Collection[str] = ()) -> None:
        self.monitor = monitor
        self.files = {f"/{file.name}": file for file in _PAGE.iterdir() if file.suffix in _TYPES}
        self.files["/"] = self.files.pop("/index.html")
        if (plotly := _plotly_script()) is not None:
            self.files[_PLOTLY] = plotly
        self.no_plots = None
        if plotly is None:
            self.no_plots = f"The plots need the 'watch' extra. Install it with: {install_command('watch')}"
        self.names = {name.lower() for name in (listen.host, *names)}
        if not is_loopback_host(listen.host):
            own = socket.gethostname().lower()
            self.names |= {own, own.partition(".")[0], f"{own.partition('.')[0]}.local"}
        self._room = threading.Semaphore(_MOST_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        try:
            super().__init__(listen, _Request)
        except (OSError, UnicodeError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise Refused(f"Cannot listen on {listen}: {cause}. Give --listen another address.") from None

    def process_request(self, request: Any, client_address: Any) -> None:
        """Each connection takes a thread, so their number is bounded."""
        if self._room.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()


class _Request(BaseHTTPRequestHandler):
    server: WatchServer
    server_version = "hopsight"
    sys_version = ""
    timeout = 10

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        monitor = self.server.monitor
        if not self._is_for_us():
            text = "This server does not go by that name. Start `hopsight watch` with --allow-host NAME."
            self._answer(text.encode(), "text/plain", HTTPStatus.FORBIDDEN)
        elif path == "/status.json":
            self._answer_json(monitor.status())
        elif path == "/view.json":
            view = monitor.view(parse_qs(query, keep_blank_values=True))
            self._answer_json(view | {"no_plots": self.server.no_plots})
        elif path == "/metrics":
            self._answer(metrics.metrics_text(monitor.status()), metrics.CONTENT_TYPE)
        elif (file := self.server.files.get(path)) is not None:
            self._answer(file.read_bytes(), f"{_TYPES[file.suffix]}; charset=utf-8", keep=path == _PLOTLY)
        else:
            self._answer(b"There are /, /status.json and /metrics.", "text/plain", HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET

    def log_message(self, *arguments: Any) -> None:
        """A page asks twice a second."""

    def _is_for_us(self) -> bool:
        """Another site could point its own name at this address, and then read the answers."""
        headers = self.headers.get_all("Host", [])
        host = host_in(headers[0]) if len(headers) == 1 else None
        if host is None:
            return False
        own_address = self.connection.getsockname()[0].removeprefix("::ffff:")
        return is_loopback_host(host) or host == own_address or host in self.server.names

    def _answer_json(self, content: dict[str, Any]) -> None:
        self._answer(json.dumps(content, separators=(",", ":")).encode(), "application/json")

    def _answer(self, body: bytes, kind: str, status: HTTPStatus = HTTPStatus.OK, keep: bool = False) -> None:
        self.send_response(status)
        cache = "max-age=86400" if keep else "no-store"
        headers = {"Content-Type": kind, "Content-Length": str(len(body)), "Cache-Control": cache}
        for name, value in (headers | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _plotly_script() -> Path | None:
    """The library that the Python package ships. The package itself is never imported."""
    spec = importlib.util.find_spec("plotly")
    script = Path(spec.origin).parent / "package_data/plotly.min.js" if spec and spec.origin else None
    return script if script and script.is_file() else None
