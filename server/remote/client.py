"""Requests to a remote origin: redirects, retries and backoff, and conditional reads."""

import asyncio
import re
import ssl
import time
import urllib.request
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from importlib.metadata import version

import aiohttp
from aiohttp import ClientResponse
from yarl import URL

from ndnweave.backoff import Backoff
from ndnweave.errors import cause_of
from ndnweave.faces.uri import is_loopback
from ndnweave.server.remote.store import Body, Changed, IsFolder, NotFound, Stat, Unavailable

RETRY = 0.5, 8.0
"""Between two tries of what has failed: from the first, to the most."""
_PAUSES = 0.1, 0.4
"""Before the tries that follow at once, for a fault that may pass."""
_MOST_WAITED, _MOST_RETRY_AFTER = 2.0, 3_600.0
"""Of a `Retry-After`: that a request waits out, and that is believed."""
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=5, sock_read=20)
_REDIRECTS, _MOST_REDIRECTS = (301, 302, 303, 307, 308), 5
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")
_DECODED = "gzip", "deflate", "br", "zstd"
"""aiohttp undoes these, or fails for lack of a library. Any other it would pass on."""

Headers = Mapping[str, str]
Authorize = Callable[[str, URL], Awaitable[Headers]]
"""Gives the credentials for a method and a URL, which may be one that a redirect has named."""


class Client:
    """While the origin as a whole is failing, or has asked for a pause, no request is sent."""

    def __init__(self, authorize: Authorize, ca: str | None = None) -> None:
        self._authorize, self._tls = authorize, ssl.create_default_context(cafile=ca)
        self._session: aiohttp.ClientSession | None = None
        self._retry, self._cause, self._asked_until = Backoff(*RETRY), "", 0.0
        self._proxies = urllib.request.getproxies()

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    @asynccontextmanager
    async def request(
        self, method: str, url: URL, headers: Headers | None = None, *, decodes: bool = False
    ) -> AsyncIterator[ClientResponse]:
        """Raises `Unavailable` for status 401, 408, 429 or 5xx, and for a body that breaks off."""
        response = await self._answered(method, url, headers or {}, decodes)
        try:
            yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _unavailable(error) from None
        finally:
            response.release()

    @asynccontextmanager
    async def read(
        self, url: URL, stat: Stat, span: range | None, *, decodes: bool
    ) -> AsyncIterator[Body]:
        """An origin may ignore the condition, so the answer's own validator is checked too."""
        headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
        if stat.validator:
            is_tag = stat.validator.startswith('"')
            headers["If-Match" if is_tag else "If-Unmodified-Since"] = stat.validator
        async with self.request("GET", url, headers, decodes=decodes) as response:
            if response.status in (404, 410, 412, 416):
                raise Changed
            _check_body(response, stat, span, decodes and is_encoded(response.headers))
            yield Body(response.status == 200, response.content.iter_any())

    async def _answered(
        self, method: str, url: URL, headers: Headers, decodes: bool
    ) -> ClientResponse:
        pauses = iter(_PAUSES)
        while True:
            now = time.monotonic()
            if now < self._retry.due or self._asked_until - now > _MOST_WAITED:
                raise Unavailable(self._cause, is_general=True)
            if now < self._asked_until:
                await asyncio.sleep(self._asked_until - now)
            try:
                response = await self._followed(method, url, headers, decodes)
                self._retry = Backoff(*RETRY)
                return response
            except Unavailable as error:
                self._cause = str(error) if error.is_general else self._cause
                if not (error.may_pass and (pause := next(pauses, 0))):
                    if error.is_general and time.monotonic() >= self._retry.due:
                        self._retry.on_try(time.monotonic())
                    raise
            await asyncio.sleep(pause)

    async def _followed(
        self, method: str, url: URL, headers: Headers, decodes: bool
    ) -> ClientResponse:
        for _ in range(_MOST_REDIRECTS + 1):
            response = await self._send(method, url, headers, decodes)
            status, location = response.status, response.headers.get("Location")
            if status in (401, 408, 429) or (status >= 500 and status != 501):
                response.release()
                raise self._refusal(response)
            if not (status in _REDIRECTS and location):
                return response
            response.release()
            url = _redirected(url, location)
        raise Unavailable("it redirects too often")

    async def _send(self, method: str, url: URL, headers: Headers, decodes: bool) -> ClientResponse:
        if not self._session:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self._tls),
                headers={
                    "Accept-Encoding": "identity",
                    "User-Agent": f"ndnweave/{version('ndnweave')}",
                },
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=_TIMEOUT,
                read_bufsize=1 << 20,
            )
        host = url.raw_host or ""
        is_direct = not self._proxies or is_loopback(host) or urllib.request.proxy_bypass(host)
        try:
            return await self._session.request(
                method,
                url,
                headers={**headers, **await self._authorize(method, url)},
                allow_redirects=False,
                auto_decompress=decodes,
                proxy=None if is_direct else self._proxies.get(url.scheme),
            )
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            raise _unavailable(error) from None

    def _refusal(self, response: ClientResponse) -> Unavailable:
        status, text = response.status, response.headers.get("Retry-After", "").strip()
        date = seconds_of(response.headers.get("Date")) or time.time()
        wait = int(text[:10]) if text.isdecimal() else (seconds_of(text) or date) - date
        if wait > 0:
            self._asked_until = time.monotonic() + min(wait, _MOST_RETRY_AFTER)
        is_general = wait > 0 or status in (429, 503)
        return Unavailable(_said(status), is_general=is_general, may_pass=status != 401)


def stat_of(response: ClientResponse, *, decodes: bool) -> Stat:
    """Of the answer to a HEAD, or to a GET of the first byte."""
    headers = response.headers
    if response.status in (404, 410):
        raise NotFound
    if response.status not in (200, 206, 416):
        raise unexpected(response)
    total = headers.get("Content-Range", "").rpartition("/")[2]
    length = headers.get("Content-Length", "") if response.status == 200 else total
    is_sized = length.isdecimal() and not (decodes and is_encoded(headers))
    tag, modified = headers.get("ETag", ""), seconds_of(date := headers.get("Last-Modified", ""))
    validator = tag if tag.startswith('"') else "" if modified is None else date
    return Stat(validator * validator.isascii(), int(length) if is_sized else None, modified)


def is_encoded(headers: Headers) -> bool:
    return headers.get("Content-Encoding", "identity").lower() != "identity"


def seconds_of(date: str | None) -> int | None:
    with suppress(ValueError, TypeError, OverflowError):
        return int(parsedate_to_datetime(date or "").timestamp())
    return None


def unexpected(response: ClientResponse) -> Unavailable:
    return Unavailable(_said(response.status))


def _said(status: int) -> str:
    return f"it answers with status {status}"


def _check_body(response: ClientResponse, stat: Stat, span: range | None, is_decoded: bool) -> None:
    headers, status = response.headers, response.status
    if status not in (200, 206):
        raise unexpected(response)
    tag = headers.get("ETag", "")
    own = tag.removeprefix("W/") if is_decoded else tag, headers.get("Last-Modified")
    if stat.validator and stat.validator not in own:
        raise Changed
    if is_decoded and (status == 206 or headers["Content-Encoding"].lower() not in _DECODED):
        raise Unavailable("it compresses in a way that cannot be undone")
    if status == 206:
        found = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
        if found and int(found[3]) != stat.size:
            raise Changed
        if not (found and span and range(int(found[1]), int(found[2]) + 1) == span):
            raise Unavailable("it sends another range than was asked for")
    elif not is_decoded and len({stat.size, response.content_length} - {None}) > 1:
        raise Changed


def _redirected(url: URL, location: str) -> URL:
    try:
        target = url.join(URL(location, encoded=location.isascii() and " " not in location))
        if target.scheme not in ("https", url.scheme) or not target.host:
            raise ValueError
        target = target.with_user(None)
    except ValueError:
        raise Unavailable("it redirects to what is no URL, or from HTTPS to HTTP") from None
    if target.path == url.path + "/":
        raise IsFolder
    return target


def _unavailable(error: Exception) -> Unavailable:
    """aiohttp's own messages quote URLs."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "")
        return Unavailable(f"its certificate is not trusted: {reason}", is_general=True)
    if isinstance(error, aiohttp.ClientConnectorError):
        return Unavailable(cause_of(error.os_error), is_general=True, may_pass=True)
    if isinstance(error, TimeoutError):
        return Unavailable(
            "timed out", is_general=isinstance(error, aiohttp.ConnectionTimeoutError)
        )
    return Unavailable(f"its answer is broken ({type(error).__name__})", may_pass=True)
