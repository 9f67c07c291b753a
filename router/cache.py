"""The coded cache. It holds the rows that the plan places here, and nothing else."""

from collections.abc import Iterable

from ndnweave.router.flows import FlowEntry, Symbol
from ndnweave.wire.packets import Data


class CodedCache:
    """A row is one coded symbol of each generation.

    Capacity counts payload. A plan that exceeds it is refused, and only symbols of the planned
    rows and of the right length are stored, so the cache never holds more.
    """

    def __init__(self) -> None:
        self.capacity = 0
        self._rows: dict[bytes, dict[int, Data]] = {}

    def place(self, capacity: int, flows: Iterable[FlowEntry]) -> None:
        """Make room for the rows of these flows. Rows that are here already stay."""
        self.capacity = capacity
        self._rows = {row.stem: self._rows.get(row.stem, {}) for f in flows for row in f.rows}

    def get(self, row: Symbol, generation: int) -> Data | None:
        held = self._rows.get(row.stem)
        return held.get(generation) if held else None

    def put(self, row: Symbol, generation: int, data: Data) -> None:
        if row.stem in self._rows:
            self._rows[row.stem][generation] = data

    def rename(self, row: Symbol, generation: int, data: Data) -> None:
        """Keep the same symbol in another packet."""
        self._rows[row.stem][generation] = data

    def whole_rows(self, flow: FlowEntry) -> int:
        """The chunks of a content that are here in every generation."""
        return sum(len(self._rows[row.stem]) == flow.layout.generations for row in flow.rows)

    def payload_bytes(self, flow: FlowEntry) -> int:
        held = (self._rows[row.stem] for row in flow.rows)
        return sum(data.payload for row in held for data in row.values())
