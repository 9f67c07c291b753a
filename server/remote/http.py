"""An HTTP server as a store."""

import asyncio
import netrc
import os
from base64 import b64encode
from collections.abc import AsyncGenerator
from contextlib import AbstractAsyncContextManager, suppress
from urllib.parse import quote_from_bytes

from aiohttp import ClientResponse
from yarl import URL

from ndnweave.errors import BadInput
from ndnweave.server.remote import client, index_page
from ndnweave.server.remote.client import Client, Headers
from ndnweave.server.remote.store import Body, CannotList, Entry, Key, NotFound, Stat, Store

_SETTLING_TRIES = 3
"""An object that is written in each of so many seconds has no validator."""
_LONGEST_PAGE = 64 << 20
"""Of an index: about half a million entries."""
_PACKED = b".gz", b".tgz", b".svgz", b".br", b".zst"
"""Files that servers call encoded, and whose users want them as they are."""


class HttpStore(Store):
    """Credentials come from the URL or from `.netrc`, and go only to URLs under this one."""

    lists_all = False

    def __init__(self, text: str) -> None:
        try:
            given = URL(text)
            if not (given.host and given.port):
                raise ValueError
        except ValueError:
            raise BadInput("the origin's URL has no host, or a wrong port") from None
        self._base = given.with_user(None).with_fragment(None).with_query(None)
        self._query = f"?{given.raw_query_string}" * bool(given.raw_query_string)
        self.identity = str(self._base).rstrip("/")
        self.may_be_object = not self._base.raw_path.endswith("/")
        login = (given.user, given.password or "") if given.user else _in_netrc(given.host)
        secret = b64encode(":".join(login).encode()).decode() if login else ""
        self._credentials = {"Authorization": f"Basic {secret}"} if secret else {}
        self._client = Client(self._authorize)

    async def close(self) -> None:
        await self._client.close()

    async def stat(self, key: Key) -> Stat:
        """A date tells two versions apart only once its second is over (RFC 9110, 8.8.2.2), and
        nginx's ETag is such a date and a size."""
        for _ in range(_SETTLING_TRIES):
            response = await self._head(self._url(key))
            found = client.stat_of(response, decodes=_decodes(key))
            if found.modified is None or found.modified != client.seconds_of(
                response.headers.get("Date")
            ):
                return found
            await asyncio.sleep(1)
        return found._replace(validator="")

    async def list(self, key: Key) -> AsyncGenerator[list[Entry]]:
        url, page = self._url(key, "/"), bytearray()
        async with self._client.request("GET", url, decodes=True) as response:
            if response.status in (404, 410):
                raise NotFound
            if response.status != 200 or response.content_type not in index_page.MEDIA_TYPES:
                raise CannotList
            async for chunk in response.content.iter_any():
                page += chunk
                if len(page) > _LONGEST_PAGE:
                    raise CannotList
        place = str(response.url.with_query(None))
        yield await asyncio.to_thread(
            index_page.entries_in, bytes(page), response.content_type, place
        )

    def read(self, key: Key, stat: Stat, span: range | None) -> AbstractAsyncContextManager[Body]:
        return self._client.read(self._url(key), stat, span, decodes=_decodes(key))

    async def _head(self, url: URL) -> ClientResponse:
        async with self._client.request("HEAD", url) as response:
            if response.status not in (405, 501):
                return response
        async with self._client.request("GET", url, {"Range": "bytes=0-0"}) as response:
            return response

    def _url(self, key: Key, end: str = "") -> URL:
        path = "".join(f"/{quote_from_bytes(part, '')}" for part in key)
        return URL(self.identity + path + end + self._query, encoded=True)

    async def _authorize(self, method: str, url: URL) -> Headers:
        base, parts = self._base, url.path.split("/")
        is_same = (url.scheme, url.host, url.port) == (base.scheme, base.host, base.port)
        is_under = f"{url.path}/".startswith(base.path.rstrip("/") + "/") and ".." not in parts
        return self._credentials if is_same and is_under else {}


def _decodes(key: Key) -> bool:
    return not (key and key[-1].lower().endswith(_PACKED))


def _in_netrc(host: str) -> tuple[str, str] | None:
    """Only an entry for this very host. A file that cannot be parsed is not quoted."""
    path = os.environ.get("NETRC") or os.path.expanduser("~/.netrc")
    try:
        with suppress(FileNotFoundError, PermissionError):
            if found := netrc.netrc(path).hosts.get(host):
                return found[0], found[2] or ""
    except (netrc.NetrcParseError, ValueError):
        raise BadInput(f"{path}: not a .netrc file") from None
    return None
