"""The gateway's access log, in the combined format of nginx and Apache."""

import logging
import os
import re
import time
from pathlib import Path

from aiohttp import web

from ndnweave.errors import BadInput, cause_of
from ndnweave.trust.bearer import redacted

_MONTHS = "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"
_UNSAFE = re.compile(rb'[^ -~]|["\\]')
_CLIENT_LEFT = 499
"""As in nginx, for a client that leaves before it has a status."""

log = logging.getLogger(__name__)


class Visit:
    """One request, and what has been sent for it."""

    __slots__ = ("request", "sent", "status")

    def __init__(self, request: web.BaseRequest) -> None:
        self.request, self.status, self.sent = request, _CLIENT_LEFT, 0


class AccessLog:
    """Lines wait for `flush`. Each opens the file anew, so that a rename rotates it."""

    def __init__(self, path: Path) -> None:
        """Raises `BadInput` if the file cannot be written."""
        self._path, self._lines, self._has_failed = path, list[str](), False
        self._second, self._time = 0, ""
        try:
            os.close(self._open())
        except OSError as error:
            raise BadInput(f"cannot write {path}: {cause_of(error)}") from None

    def write(self, visit: Visit) -> None:
        if (second := int(time.time())) != self._second:
            now = time.gmtime(second)
            self._second = second
            self._time = time.strftime(f"%d/{_MONTHS[now.tm_mon - 1]}/%Y:%H:%M:%S +0000", now)
        request, headers = visit.request, visit.request.headers
        line = "{} {} HTTP/{}.{}".format(request.method, request.raw_path, *request.version)
        quoted = map(_quoted, (line, headers.get("Referer", "-"), headers.get("User-Agent", "-")))
        self._lines.append(
            f"{request.remote or '-'} - - [{self._time}] {next(quoted)} {visit.status} {visit.sent}"
            f" {next(quoted)} {next(quoted)}\n"
        )

    def flush(self, now: float = 0.0) -> None:
        """Lines that cannot be written are lost, and requests go on."""
        if not self._lines:
            return
        text, self._lines = "".join(self._lines).encode(), []
        try:
            with os.fdopen(self._open(), "wb") as file:
                file.write(text)
            self._has_failed = False
        except OSError as error:
            if not self._has_failed:
                log.error("cannot write %s: %s", self._path, cause_of(error))
            self._has_failed = True

    def _open(self) -> int:
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)


def _quoted(text: str) -> str:
    """So that no client can end a field or a line."""
    raw = redacted(text).encode(errors="surrogateescape")
    return '"{}"'.format(_UNSAFE.sub(lambda found: b"\\x%02X" % found[0][0], raw).decode())
