"""The reader of every format that is a table: CSV, webcachesim's, Twitter's, and lists of ids."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ndnweave.testbed.traces.blocks import TextBlock
from ndnweave.testbed.traces.formats.outcomes import served_reads
from ndnweave.testbed.traces.formats.rows import Shape, read_rows
from ndnweave.testbed.traces.formats.values import Times, read_sizes
from ndnweave.testbed.traces.reading import Batch, Reading


@dataclass(frozen=True)
class TableLayout:
    """The layout of a trace that is a table: its dialect, and where each role is."""

    shape: Shape
    columns: Mapping[str, int]
    """The column of each role, from 0."""
    start: int = 1
    """The first line below the header."""
    size_unit: str = ""
    is_date: bool = False
    """Whether the heading of the times says so."""


def read_table(
    blocks: Iterator[TextBlock], layout: TableLayout, reading: Reading
) -> Iterator[Batch]:
    columns, unit = layout.columns, layout.size_unit
    clock = Times(layout.shape.delimiter, reading, is_date=layout.is_date)
    for rows in read_rows(_from_line(blocks, layout.start), layout.shape, reading):
        cells = {role: rows.columns[at] for role, at in columns.items()}
        for role in ("time", "router", "content", "operation", "status"):
            if not all(cells.get(role, ())):
                raise reading.error(rows.lines[cells[role].index("")], f"the {role} is missing")
        for router in set(cells.get("router", ())).difference(reading.routers):
            reading.routers[router] = rows.lines[cells["router"].index(router)]
        if "date" in cells:
            cells["time"] = list(map(" ".join, zip(cells["date"], cells["time"], strict=True)))
        times = clock.read(rows, cells["time"]) if "time" in cells else None
        sizes = read_sizes(rows, columns["size"], unit, reading) if "size" in cells else None
        batch = Batch(cells["content"], times, sizes, cells.get("router"), cells.get("client"))
        if "operation" in cells or "status" in cells:
            batch = served_reads(batch, cells.get("operation"), cells.get("status"), reading)
        yield batch
    clock.finish()


def _from_line(blocks: Iterator[TextBlock], start: int) -> Iterator[TextBlock]:
    for block in blocks:
        if block.line >= start:
            yield block
        elif text := "".join(block.text.split("\n", start - block.line)[start - block.line :]):
            yield TextBlock(start, text)
