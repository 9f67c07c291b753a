"""The ARC traces: a first block, a number of blocks, a zero, and a sequence number."""

from collections.abc import Iterator, Sequence

from ndnweave.testbed.traces.blocks import TextBlock
from ndnweave.testbed.traces.formats.rows import SPACES, Shape, read_rows
from ndnweave.testbed.traces.reading import Batch, Reading, quoted

_MOST_BLOCKS = 1 << 16
"""In a line, and about as many in a batch."""


def is_arc(line: str) -> bool:
    """As time, id and size, it would be a content with no bytes."""
    cells = line.split()
    return len(cells) == 4 and all(map(_is_whole, cells)) and cells[2] == "0"


def read_arc(blocks: Iterator[TextBlock], reading: Reading) -> Iterator[Batch]:
    reading.note("read each line as a first block and a number of blocks, as in the ARC traces")
    for rows in read_rows(blocks, Shape(SPACES, 4, quoting=False), reading):
        asked: list[str] = []
        for line, first, count in zip(rows.lines, *rows.columns[:2], strict=True):
            asked += _blocks(first, count, line, reading)
            if len(asked) >= _MOST_BLOCKS:
                yield Batch(asked)
                asked = []
        yield Batch(asked)


def _blocks(first: str, count: str, line: int, reading: Reading) -> Sequence[str]:
    if not (_is_whole(first) and _is_whole(count) and 0 < int(count) <= _MOST_BLOCKS):
        cause = f"is not a block and a count from 1 to {_MOST_BLOCKS:,}"
        raise reading.error(line, f"{quoted(f'{first} {count}')} {cause}")
    return list(map(str, range(int(first), int(first) + int(count))))


def _is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 20
