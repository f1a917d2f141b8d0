"""The keys that say where a broker is and how to log in, and the rules for topics."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import Refused
from ..util.scenario_keys import ScenarioKey, Tls

if TYPE_CHECKING:
    import ssl

BROKER_KEYS = (
    ScenarioKey("broker", str, "HOST:PORT. The port is 1883 by default, and 8883 with tls", required=True),
    ScenarioKey("username", str, "For the login"),
    ScenarioKey("password", str, "For the login, best as {env: NAME}", secret=True),
    ScenarioKey("tls", Tls, "true for the system's certificates, or {ca: FILE}"),
)
_ADDRESS = re.compile(
    r"(?:(?P<scheme>mqtts?|tcp|ssl)://)?(?:\[(?P<v6>[0-9A-Fa-f:.]+(?:%\w+)?)\]|(?P<host>\w[\w.-]*))"
    r"(?::(?P<port>[0-9]{1,5}))?/?"
)
_LONGEST_TOPIC = 65_535  # bytes


class Broker(NamedTuple):
    """Where to connect. `tls` is None for a plain connection, and `certificates` is the text of its `ca`."""

    written: str
    host: str
    port: int
    username: str | None
    password: str | None
    tls: Mapping[str, str] | None
    certificates: bytes | None

    @classmethod
    def of(cls, options: Mapping[str, Any], certificates: bytes | None) -> Broker:
        """Raises Refused for keys that cannot work."""
        if "password" in options and "username" not in options:
            raise Refused("MQTT sends no password without a username. Add username.")
        written = options["broker"].strip()
        if "@" in written:
            raise Refused("broker holds a login. Give that as username and password.")
        match = _ADDRESS.fullmatch(written)
        if match is None or not 1 <= int(match["port"] or 1) <= 65_535:
            raise Refused(f"broker is '{written}'. Write it as HOST:PORT, such as localhost:1883.")
        tls = options.get("tls", False)
        if tls is True or (tls is False and match["scheme"] in ("mqtts", "ssl")):
            tls = {}
        port = int(match["port"] or (1883 if tls is False else 8883))
        login = options.get("username"), options.get("password")
        host = match["v6"] or match["host"]
        return cls(written, host, port, *login, None if tls is False else tls, certificates)

    def __repr__(self) -> str:
        """Never with the password."""
        return self.written

    def tls_context(self) -> ssl.SSLContext | None:
        """It checks the broker's certificate and its name."""
        import ssl

        if self.tls is None:
            return None
        try:
            if self.certificates is None:
                context = ssl.create_default_context(cafile=self.tls.get("ca"))
            else:
                context = ssl.create_default_context(cadata=_for_ssl(self.certificates))
        except (OSError, ValueError) as error:
            raise Refused(f"tls.ca cannot be read ({error}). Give the CA's certificate, as PEM.") from None
        if "cert" in self.tls:
            try:
                context.load_cert_chain(self.tls["cert"], self.tls.get("key"), password="")
            except OSError as error:
                raise Refused(
                    f"tls.cert and tls.key cannot be read ({error}). Give PEM files on this host, "
                    "with no passphrase."
                ) from None
        return context


def check_topic(key: str, topic: str, may_be_filter: bool = False) -> None:
    if not topic or "\0" in topic or len(topic.encode()) > _LONGEST_TOPIC:
        raise Refused(f"{key} has a topic that is empty, or that MQTT cannot carry. Correct it.")
    if not may_be_filter and ("+" in topic or "#" in topic):
        raise Refused(f"{key} is '{topic}'. Nothing can be published to + or #, so name one topic.")
    levels = topic.split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels):
        raise Refused(f"{key} has '{topic}'. Write + for one whole level, and # only as the last.")


def _for_ssl(certificates: bytes) -> str | bytes:
    """It takes PEM as text, and DER as bytes."""
    if not certificates:
        raise ValueError("it is empty")
    return certificates.decode("ascii", "ignore") if b"-----BEGIN" in certificates else certificates
