"""Fetches a version's generations, checks each against the manifest, and writes them in order."""

from ndnweave.client.output import Sink
from ndnweave.client.recovery import SERVER, Generation, Sources
from ndnweave.client.stages import RETRY_DELAY
from ndnweave.client.transport.pipeline import Pipeline, Request
from ndnweave.coding.codec import Decoder
from ndnweave.wire import holders, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data

_OVERDUE, _LISTS_APART = 1.0, 0.25
_LIST, _COMPLAINT = -1, -2
"""The indices of the requests that are not for symbols."""


class GenerationStage:
    """Asks for sequence numbers 0 to m - 1 of each generation.

    Once all of them have been answered or have failed, what is still missing is asked of the
    nearest sources, round after round.
    """

    def __init__(self, pipeline: Pipeline, base: bytes, described: Manifest, sink: Sink) -> None:
        self._pipeline, self._base, self._manifest, self._sink = pipeline, base, described, sink
        self._layout = layout = described.layout
        self._stems = [names.coded(base, sequence) for sequence in range(layout.chunks)]
        self._sources = Sources(base, described)
        self._list_name = base + names.HOLDERS + names.segment(0)
        self._open: dict[int, Generation] = {}
        self._stuck: dict[int, Generation] = {}
        """Those that wait for a new list of holders."""
        self._decoded: dict[int, bytes] = {}
        self._expected: frozenset[bytes] = frozenset()
        needed = sink.start(described)
        self._written, self._end = needed.start, needed.stop
        self._asked = self._written * layout.chunks
        self.repairs = self._complaints = 0

    @property
    def done(self) -> bool:
        return self._written == self._end and not self._complaints

    @property
    def shortage(self) -> str | None:
        """Why it is stuck, if that is for lack of rows."""
        rows, chunks = self._sources.rows, self._layout.chunks
        if any(generation.mismatches for generation in self._stuck.values()):
            return "too few honest rows are left in the caches, and no server can be reached"
        if self._stuck and 0 < rows < chunks:
            return (
                f"too few rows are left: the caches have {rows} of the {chunks} that are needed, "
                "and no path to a server is left"
            )
        return None

    def fill(self, now: float) -> None:
        chunks = self._layout.chunks
        limit = min(self._end, self._written + self._sink.room // self._layout.stride) * chunks
        if self._stuck:
            limit = min(limit, -(-self._asked // chunks) * chunks)
        end = self._asked + self._pipeline.take_room(limit - self._asked, now)
        while self._asked < end:
            index, first = divmod(self._asked, chunks)
            if not first:
                decoder, size = Decoder(chunks, self._expected), self._layout.coded_bytes(index)
                self._open[index] = Generation(index, decoder, chunks, size)
            stems, suffix = self._stems[first : first + end - self._asked], names.segment(index)
            self._asked += len(stems)
            self._pipeline.start([stem + suffix for stem in stems], index, now)

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        if request.index == _COMPLAINT:
            self._complaints -= 1
            return False
        if request.index == _LIST:
            return self._on_list(holders.decode(bytes(data.content)), now)
        generation, is_useful = self._open[request.index], False
        if data.end - data.start == generation.symbol_bytes:
            generation.received.append((request.name, symbol := data.content))
            is_useful = bool(generation.decoder.missing) and generation.decoder.add(symbol)
        generation.pending -= 1
        if not generation.pending:
            is_useful |= self._settle(generation, now, RETRY_DELAY * (request.repair > is_useful))
        return is_useful

    def on_missing(self, request: Request, refused: bool, now: float) -> None:
        if request.index == _COMPLAINT:
            self._complaints -= 1
        elif not (refused or self._is_overdue(request, now)):
            self._pipeline.express(request, now)
        elif request.index == _LIST:  # a router of release 0.1, or a network with no caches
            self._on_list([SERVER], now)
        else:
            if request.repair:
                self._sources.on_failure(names.split(request.name)[0])
            generation = self._open[request.index]
            generation.pending -= 1
            if not generation.pending:
                self._settle(generation, now)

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
        if self._list_name not in self._pipeline.pending:
            self._pipeline.express(Request(self._list_name, _LIST), now, delay)

    def _on_list(self, listed: list[holders.Holder], now: float) -> bool:
        self._sources.on_list(listed, now)
        stuck, self._stuck = self._stuck, {}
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
            # A router of release 0.1 understands only the last of these.
            whole = self._base + names.segment(generation.index)
            for name in (*self._sources.wrong(generation, plain), whole):
                if names.CORRUPT + name not in self._pipeline.pending:
                    self._complaints += 1
                    self._pipeline.express(Request(names.CORRUPT + name, _COMPLAINT), now)
        else:
            self._expected = generation.decoder.gevs
        del self._open[generation.index]
        self._decoded[generation.index] = plain[: self._layout.generation_bytes(generation.index)]
        while self._written in self._decoded:
            self._sink.write(self._decoded.pop(self._written))
            self._written += 1
        return True

    def _repair(self, generation: Generation, now: float, delay: float = 0) -> None:
        is_stale = self._sources.are_stale(now)
        stems = [] if is_stale else self._sources.next_for(generation)
        generation.pending, suffix = len(stems), names.segment(generation.index)
        self.repairs += len(stems)
        for stem in stems:
            self._pipeline.express(
                Request(stem + suffix, generation.index, repair=True), now, delay
            )
        if not stems:
            self._stuck[generation.index] = generation
            self._ask_for_list(now, 0 if is_stale else _LISTS_APART)
