"""Fetches a version's generations, checks each against the manifest, and writes them in order."""

from collections.abc import Sequence
from typing import cast

from ndnweave.coding.codec import Decoder
from ndnweave.errors import Failure
from ndnweave.retrieval.pages import PagesAhead, take_page
from ndnweave.retrieval.queries import IsTrusted
from ndnweave.retrieval.segments import VersionTask
from ndnweave.retrieval.sink import Sink
from ndnweave.retrieval.sources import SERVER, Generation, Sources
from ndnweave.retrieval.task import RETRY_DELAY, FetchOptions, Request
from ndnweave.wire import holders, names
from ndnweave.wire.manifest import Manifest, PagedManifest, page_name
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data

_OVERDUE = 1.0
"""After which a symbol is sought elsewhere. Until then a link may still repair it."""
_LISTS_APART = 0.25
"""Between two lists of holders while none can help. A router reuses its answer for less."""
_LIST, _REPORT, _PAGE = -1, -2, -3
"""The indices of the requests that are not for symbols."""


class Generations(VersionTask[int]):
    """Asks for sequence numbers 0 to m - 1 of each generation.

    Once all of them have been answered or have failed, what is still missing is asked of the
    nearest sources, round after round. Its result is the number of those repairs.
    """

    def __init__(
        self,
        options: FetchOptions,
        versioned: bytes,
        manifest: Manifest,
        sink: Sink,
        wanted: Sequence[int],
        is_trusted: IsTrusted | None = None,
    ) -> None:
        """`is_trusted` is for the pages of a paged manifest."""
        super().__init__(options, versioned)
        self._manifest, self._layout, self._sink = manifest, manifest.layout, sink
        self._prefixes = [names.coded(versioned, number) for number in range(self._layout.chunks)]
        self._sources = Sources(versioned, manifest)
        self._open: dict[int, Generation] = {}
        self._stuck: dict[int, Generation] = {}
        """Those that wait for a new list of holders."""
        self._decoded: dict[int, bytes] = {}
        self._expected: frozenset[bytes] = frozenset()
        self._wanted = wanted
        self._asked = self._written = self._repairs = self._reports = 0
        """The first counts symbols, and the second generations."""
        self._is_listing, self._is_trusted = False, is_trusted
        self._pages = PagesAhead(manifest, wanted) if isinstance(manifest, PagedManifest) else None

    @property
    def is_complete(self) -> bool:
        return self._written == len(self._wanted) and not self._reports

    def result(self) -> int:
        return self._repairs

    def check(self, now: float) -> None:
        """For lack of rows it waits half its time, in case caches come back."""
        if self._stuck and now - self.progressed > self.options.timeout / 2:
            rows, chunks = self._sources.rows, self._layout.chunks
            if any(generation.mismatches for generation in self._stuck.values()):
                cause = "too few honest rows are left in the caches"
                raise Failure(f"{cause}, and no server can be reached")
            if 0 < rows < chunks:
                left = f"the caches have {rows} of the {chunks} that are needed"
                raise Failure(f"too few rows are left: {left}, and no path to a server is left")
        super().check(now)

    def fill(self, now: float) -> None:
        chunks = self._layout.chunks
        ahead = self._sink.room // self._layout.stride
        limit = min(len(self._wanted), self._written + ahead) * chunks
        if self._pages:
            for page in self._pages.due(self._written):
                self.aside, name = self.aside + 1, page_name(self.versioned, page)
                self.pipeline.express(Request(name, self, _PAGE, is_aside=True), now)
            limit = min(limit, self._pages.ready() * chunks)
        if self._stuck:
            limit = min(limit, -(-self._asked // chunks) * chunks)
        end = self._asked + self.take_room(limit - self._asked, now, self._layout.coded_bytes(0))
        while self._asked < end:
            index, first = self._wanted[self._asked // chunks], self._asked % chunks
            if not first:
                decoder, size = Decoder(chunks, self._expected), self._layout.coded_bytes(index)
                self._open[index] = Generation(index, decoder, chunks, size)
            prefixes = self._prefixes[first : first + end - self._asked]
            suffix = names.segment(index)
            self._asked += len(prefixes)
            self.pipeline.start(self, [prefix + suffix for prefix in prefixes], index, now)

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        if request.discover:
            return self.on_metadata(data)
        if request.index == _REPORT:
            self._reports -= 1
            return False
        if request.index == _PAGE:
            return self._on_page(request, data, now)
        if request.index == _LIST:
            return self._on_list(holders.decode(bytes(data.content)), now)
        generation, is_useful = self._open[request.index], False
        if len(symbol := memoryview(data.wire)[data.start : data.end]) == generation.symbol_bytes:
            generation.received.append((request.name, symbol))
            is_useful = generation.decoder.missing > 0 and generation.decoder.add(symbol)
        generation.pending -= 1
        if not generation.pending:
            is_useful |= self._settle(generation, now, RETRY_DELAY * (request.repair > is_useful))
        return is_useful

    def on_missing(self, request: Request, is_refused: bool, now: float) -> None:
        if request.index == _REPORT:
            self._reports -= 1
        elif request.index == _PAGE:
            if is_refused and not self.options.retries:
                raise Failure(self.cause_of_stall())
            self.pipeline.express(request, now, RETRY_DELAY * is_refused)
        elif not (is_refused or self._is_overdue(request, now)):
            self.pipeline.express(request, now)
        elif request.index == _LIST:  # this router knows of no caches
            self._on_list([SERVER], now)
        else:
            if request.repair:
                self._sources.on_failure(names.split(request.name)[0])
            generation = self._open[request.index]
            generation.pending -= 1
            if not generation.pending:
                self._settle(generation, now)

    def _on_page(self, request: Request, data: Data, now: float) -> bool:
        if data.is_damaged():
            self.pipeline.express(request, now, RETRY_DELAY)
            return False
        take_page(cast(PagedManifest, self._manifest), data, self._is_trusted)
        self.aside -= 1
        return True

    def _is_overdue(self, request: Request, now: float) -> bool:
        """Whether to turn to another source. A server's symbol would only wait behind this one."""
        waited = now - request.began
        if request.timeouts < 2 or waited < _OVERDUE:
            return False
        if request.index == _LIST or waited > DEFAULT_LIFETIME:
            return True
        if self._sources.are_stale(now):
            self._ask_for_list(now)
            return False
        return self._sources.has_spare(self._open[request.index])

    def _ask_for_list(self, now: float, delay: float = 0) -> None:
        if not self._is_listing:
            self._is_listing, name = True, self.versioned + names.HOLDERS + names.segment(0)
            self.pipeline.express(Request(name, self, _LIST), now, delay)

    def _on_list(self, listed: list[holders.Holder], now: float) -> bool:
        self._sources.on_list(listed, now)
        stuck, self._stuck, self._is_listing = self._stuck, {}, False
        for generation in stuck.values():
            if not generation.mismatches:
                generation.asked.clear()
            self._repair(generation, now)
        return False

    def _settle(self, generation: Generation, now: float, delay: float = 0) -> bool:
        """None of its requests is out. Says whether it is complete."""
        plain = None
        if generation.mismatches and not generation.is_from_server:
            plain = self._sources.decode_honest(generation)
        elif not generation.decoder.missing:
            plain = generation.decoder.decode()
            if not self._manifest.fits(generation.index, plain):
                plain = None
                self._sources.on_mismatch(generation)
        if plain is None:
            self._repair(generation, now, delay)
            return False
        if generation.mismatches:
            whole = self.versioned + names.segment(generation.index)
            for name in (*self._sources.wrong(generation, plain), whole):
                self._reports += 1
                self.pipeline.express(Request(names.CORRUPT + name, self, _REPORT), now)
        else:
            self._expected = generation.decoder.gevs
        del self._open[generation.index]
        self._decoded[generation.index] = plain[: self._layout.generation_bytes(generation.index)]
        while self._decoded and (index := self._wanted[self._written]) in self._decoded:
            self._sink.write(self._decoded.pop(index))
            self._written += 1
        return True

    def _repair(self, generation: Generation, now: float, delay: float = 0) -> None:
        is_stale = self._sources.are_stale(now)
        prefixes = [] if is_stale else self._sources.next_for(generation)
        generation.pending, suffix = len(prefixes), names.segment(generation.index)
        self._repairs += len(prefixes)
        for prefix in prefixes:
            request = Request(prefix + suffix, self, generation.index, repair=True)
            self.pipeline.express(request, now, delay)
        if not (prefixes or is_stale or self.options.retries):
            raise Failure(f"no source is left for generation {generation.index}")
        if not prefixes:
            self._stuck[generation.index] = generation
            self._ask_for_list(now, 0 if is_stale else _LISTS_APART)
