"""Reads a folder's entries from an HTTP server's index: a page of links, or nginx's JSON."""

import json
import re
from contextlib import suppress
from html.parser import HTMLParser
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

from ndnweave.server.remote.store import CannotList, Entry

MEDIA_TYPES = "text/html", "application/xhtml+xml", "application/json"
_TITLE = re.compile(r"<title>\s*(index of|directory listing)", re.IGNORECASE)


class _Links(HTMLParser):
    """Gathers the target of each link."""

    def __init__(self) -> None:
        super().__init__()
        self.targets: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.targets += (value for key, value in attrs if (tag, key) == ("a", "href") and value)


def entries_in(page: bytes, media_type: str, url: str) -> list[Entry]:
    """The links that lead one step down from `url`. A page with none must call itself an index."""
    text = page.decode(errors="surrogateescape")
    if media_type == "application/json":
        try:
            return [Entry(_bytes(e["name"]), e["type"] == "directory") for e in json.loads(text)]
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise CannotList from None
    (links := _Links()).feed(text)
    base, found = urlsplit(url), dict[Entry, None]()
    folder = _parts(base.path.rstrip("/"))
    for target in links.targets:
        with suppress(ValueError):
            link = urlsplit(urljoin(url, target.strip()))
            *above, part = _parts(link.path.removesuffix("/"))
            if link[:2] == base[:2] and above == folder and part and not link.query:
                found[Entry(part, link.path.endswith("/"))] = None
    if not (found or _TITLE.search(text)):
        raise CannotList
    return list(found)


def _parts(path: str) -> list[bytes]:
    return [unquote_to_bytes(_bytes(part)) for part in path.split("/")]


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
