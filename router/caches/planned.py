"""The coded cache. It serves the rows that the plan places here, and nothing else."""

from collections.abc import Iterable

from ndnweave.coding.layout import SYMBOL_BYTES
from ndnweave.router.caches.rows import DiskRow, MemoryRow, RowFolder
from ndnweave.router.tables.flows import FlowEntry, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Data


class CodedCache:
    """A row is one coded symbol of each generation.

    Capacity counts payload. A plan that exceeds it is refused, and only symbols of the planned
    rows and of the right length are stored, so the cache never holds more.
    """

    def __init__(self) -> None:
        self.capacity = 0
        self._rows: dict[bytes, MemoryRow | DiskRow] = {}
        self._folder: RowFolder | None = None
        self._spare: dict[bytes, DiskRow] = {}
        """Rows on disk that the plan does not have. While a router is down it is planned around,
        so these stay until their room is needed. Oldest first."""

    def keep_in(self, folder: RowFolder) -> None:
        self._folder, self._spare = folder, {row.stem: row for row in folder.rows()}

    def place(self, capacity: int, flows: Iterable[FlowEntry]) -> None:
        """Make room for the rows of these flows. Rows that are here already stay."""
        self.capacity, folder = capacity, self._folder
        before, self._rows = self._spare | self._rows, {}
        for flow in flows:
            for row in flow.rows:
                if row.stem in before:
                    self._rows[row.stem] = before.pop(row.stem)
                elif folder:
                    self._rows[row.stem] = DiskRow(folder, row.stem, flow.layout)
                else:
                    self._rows[row.stem] = MemoryRow(flow.layout)
        self._spare = {stem: row for stem, row in before.items() if isinstance(row, DiskRow)}
        used = sum(row.layout.chunk_bytes for row in (self._rows | self._spare).values())
        for stem, spare in list(self._spare.items()):
            if folder and (used > capacity or not spare.held()[0]):
                used -= self._spare.pop(stem).layout.chunk_bytes
                folder.remove(spare.file)

    def spare_gevs(self) -> dict[str, list[str]]:
        """For the controller, which then plans with the rows that are here."""
        gevs: dict[str, list[str]] = {}
        for request in map(names.request_of, self._spare):
            if request.kind == names.GEV:
                gevs.setdefault(names.uri(request.content), []).append(request.argument.hex())
        return gevs

    def get(self, row: Symbol, generation: int) -> Data | None:
        held = self._rows.get(row.stem) or self._spare.get(row.stem)
        return held.get(generation) if held else None

    def put(self, row: Symbol, generation: int, data: Data) -> None:
        if held := self._rows.get(row.stem):
            held.put(generation, data)

    def rename(self, row: Symbol, generation: int, data: Data) -> None:
        """Keep the same symbol in another packet."""
        if held := self._rows.get(row.stem):
            held.rename(generation, data)

    def drop(self, flow: FlowEntry, generations: Iterable[int]) -> None:
        for generation in generations:
            for row in flow.rows if generation < flow.layout.generations else ():
                self._rows[row.stem].drop(generation)

    def whole_rows(self, flow: FlowEntry) -> int:
        """The chunks of a content that are here in every generation."""
        return sum(self._rows[row.stem].held()[0] == flow.layout.generations for row in flow.rows)

    def payload_bytes(self, flow: FlowEntry) -> int:
        short_by = flow.layout.generations * SYMBOL_BYTES - flow.layout.chunk_bytes
        held = (self._rows[row.stem].held() for row in flow.rows)
        return sum(count * SYMBOL_BYTES - has_last * short_by for count, has_last in held)
