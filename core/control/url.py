"""Where the broker is."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from ndnweave.errors import BadInput
from ndnweave.faces.uri import authority

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_DEFAULT_ROOT = "ndnweave"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerUrl:
    host: str
    port: int
    tls: bool = False
    root: str = _DEFAULT_ROOT
    """The URL's path: the first topic levels, so that several networks can share a broker."""

    @classmethod
    def parse(cls, text: str) -> "BrokerUrl":
        if "@" in text:
            raise BadInput("a broker URL must not hold credentials, which any user could read")
        try:
            parts = urlsplit(text)
            if parts.scheme not in _PORTS or not parts.hostname:
                raise ValueError("use mqtt://host:port or mqtts://host:port")
            root = parts.path.strip("/") or _DEFAULT_ROOT
            if set(text) & set("+#$?"):
                raise ValueError("its topic root must not have +, #, $ or ?")
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            return cls(parts.hostname.encode("idna").decode(), port, parts.scheme == "mqtts", root)
        except ValueError as error:
            raise BadInput(f"{text!r} is not a broker URL: {error}") from None

    def __str__(self) -> str:
        path = "" if self.root == _DEFAULT_ROOT else f"/{self.root}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{authority(self.host, self.port)}{path}"
