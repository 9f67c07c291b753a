"""`--cors`: which other sites' scripts a browser lets read the gateway."""

import re
from collections.abc import Iterable, Mapping

from ndnweave.errors import BadInput

_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://[a-z0-9_.:\[\]-]+")
_EXPOSED = "Accept-Ranges, Cache-Status, Content-Length, Content-Range, ETag, Retry-After"
PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": "Range, If-Range, If-Match, If-None-Match, "
    "If-Modified-Since, If-Unmodified-Since, Accept, Authorization, Cache-Control, Content-Type",
    "Access-Control-Max-Age": "600",
}


class Cors:
    """The origins that are allowed."""

    def __init__(self, origins: Iterable[str]) -> None:
        self.origins = {origin.lower().removesuffix("/") for origin in origins}
        for origin in self.origins:
            if not _ORIGIN.fullmatch(origin):
                raise BadInput(
                    f"--cors {origin!r} is no origin: give '*', or like https://a.example"
                )

    def headers(self, asked: Mapping[str, str]) -> dict[str, str]:
        origin = "*" if "*" in self.origins else asked.get("Origin", "")
        allowed = {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED}
        varying = {} if origin == "*" and origin in self.origins else {"Vary": "Origin"}
        return (allowed if origin in self.origins else {}) | varying
