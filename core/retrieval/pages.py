"""Asks for the pages of a paged manifest, ahead of the generations that they vouch for."""

from collections.abc import Sequence

from ndnweave.errors import Failure
from ndnweave.retrieval.queries import IsTrusted, verify
from ndnweave.wire import names
from ndnweave.wire.manifest import PagedManifest
from ndnweave.wire.packets import Data
from ndnweave.wire.tlv import Malformed

_FIRST, _MOST, _BATCH = 4, 32, 4
"""Pages ahead of the reader: at the start, so that one who leaves early wastes little; at most,
which is 300 MB a second at 100 ms; and asked for together, so that a server joins their reads."""


def take_page(manifest: PagedManifest, page: Data, is_trusted: IsTrusted | None) -> None:
    """Its name has been checked."""
    verify(is_trusted, page, "manifest")
    try:
        manifest.add(int.from_bytes(names.split(page.name)[1]) - 1, bytes(page.content))
    except Malformed as error:
        raise Failure(str(error)) from None


class PagesAhead:
    """A server reads a page's range when it is asked for the page. So these requests are its
    read-ahead, and go no further than what is wanted."""

    def __init__(self, manifest: PagedManifest, wanted: Sequence[int]) -> None:
        self._manifest, self._wanted = manifest, wanted
        self._looked = self._ready = 0
        self._last = -1

    def due(self, written: int) -> list[int]:
        """The pages to ask for now, when so many of the wanted generations are written."""
        manifest, each = self._manifest, self._manifest.page_generations
        end = min(len(self._wanted), written + min(_MOST * each, _FIRST * each + 4 * written))
        if end - self._looked < _BATCH * each and end < len(self._wanted):
            return []
        numbers = dict.fromkeys(g // each for g in self._wanted[self._looked : end])
        self._looked = max(self._looked, end)
        due = [n for n in numbers if n != self._last and n not in manifest.pages]
        self._last = due[-1] if due else self._last
        return due

    def ready(self) -> int:
        """How many of the wanted generations have their digests, from the first on."""
        while self._ready < self._looked and self._manifest.has(self._wanted[self._ready]):
            self._ready += 1
        return self._ready
