"""Blocks of delimited text as columns of cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ndnweave.testbed.traces.blocks import TextBlock
from ndnweave.testbed.traces.reading import Reading

SPACES = " "
"""As a delimiter, any run of spaces and tabs."""
WHOLE_LINE = "\n"
"""As a delimiter, none at all."""
_MOST_ROWS = 1 << 13
"""In a batch of the slow path, which may run on through many blocks."""
_SIMPLY_QUOTED = re.compile(r'(?:"[^"\n]*+"\n|[^"\n]*+\n)*+')
_PADDING = " \t\x0b\x0c\x1c\x1d\x1e\x1f"


@dataclass(frozen=True)
class Shape:
    """The dialect of a table: how a line is cut into cells."""

    delimiter: str
    width: int
    header: Sequence[str] = ()
    """With a header, rows may be short, and rows that repeat it are skipped."""
    quoting: bool = True
    loose: int | None = None
    """A column whose cells may hold the delimiter with no quotes."""


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a table, by column, with the line number of each row."""

    lines: Sequence[int]
    columns: Sequence[Sequence[str]]
    commas: bool = True
    """Whether any cell may hold a comma."""


def clean(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff")


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and (cells[0][1:2] == " " or not any(cells[1:]))


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, for detecting a format."""
    try:
        return [clean(cell) for cell in next(_reader(iter([line]), delimiter), [])]
    except csv.Error:
        return []


def read_rows(blocks: Iterator[TextBlock], shape: Shape, reading: Reading) -> Iterator[Rows]:
    for block in blocks:
        if rows := _regular(block, shape):
            yield rows
        else:
            yield from _irregular(block, blocks, shape, reading)


def _regular(block: TextBlock, shape: Shape) -> Rows | None:
    """The fast path: one split for a block of full rows with no comments or blank lines."""
    text, delimiter, step = block.text, shape.delimiter, shape.width + 1
    if "\0" in text:
        return None
    count = text.count("\n")
    if delimiter == SPACES:
        cells = text.replace("\n", " \0 ").split()
    else:
        cells = text.replace("\n", f"{delimiter}\0{delimiter}").split(delimiter)[:-1]
    if len(cells) != count * step or cells[shape.width :: step].count("\0") != count:
        return None
    columns = [cells[at::step] for at in range(shape.width)]
    if shape.quoting and '"' in text:
        for at, column in enumerate(columns):
            if '"' in (joined := "\n".join(column)):
                if not _SIMPLY_QUOTED.fullmatch(joined + "\n"):
                    return None
                columns[at] = list(map(str.strip, joined.replace('"', "").split("\n")))
    if not text.isascii():
        columns = [list(map(clean, column)) for column in columns]
    elif any(space in text for space in _PADDING if delimiter not in (space, SPACES)):
        columns = [list(map(str.strip, column)) for column in columns]
    starts = "\n" + "\n".join(columns[0]) + "\n"
    if "\n\n" in starts or "\n#" in starts:
        return None
    if shape.header and any(f"\n{name}\n" in starts.lower() for name in _names(shape.header[0])):
        return None
    return Rows(range(block.line, block.line + count), columns, delimiter != "," and "," in text)


def _irregular(
    block: TextBlock, blocks: Iterator[TextBlock], shape: Shape, reading: Reading
) -> Iterator[Rows]:
    """Row by row. It takes further blocks while a quoted cell continues in them."""
    waiting, line = deque(block.lines()), block.line - 1

    def feed() -> Iterator[str]:
        nonlocal line
        while True:
            if not waiting:
                if not (further := next(blocks, None)):
                    raise reading.error(start, "a quote is not closed")
                waiting.extend(further.lines())
            line += 1
            if "\0" in (text := waiting.popleft()):
                raise reading.error(line, "it holds binary data; the file may be damaged")
            yield text + "\n"

    if shape.quoting:
        reader = _reader(feed(), shape.delimiter)
    else:
        reader = (text[:-1].split(shape.delimiter.strip(" ") or None) for text in feed())
    first_names = _names(shape.header[0]) if shape.header else ()
    rows, lines = [], []
    while waiting:
        start = line + 1
        try:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in next(reader)]
        except csv.Error as error:
            raise reading.error(start, f"{error}; is a quote not closed?") from None
        if cells and _is_remark(cells, shape, first_names):
            reading.remarks += 1
        elif any(cells):
            rows.append(cells if len(cells) == shape.width else _fit(cells, shape, line, reading))
            lines.append(line)
        if rows and (len(rows) == _MOST_ROWS or not waiting):
            yield Rows(lines, list(zip(*rows, strict=True)))
            rows, lines = [], []


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _names(heading: str) -> tuple[str, ...]:
    """How a header's first cell may be spelt when files were joined."""
    alike = next((n for n in (("time", "timestamp"), ("router", "node")) if heading in n), None)
    return alike or (heading,)


def _is_remark(cells: list[str], shape: Shape, first_names: tuple[str, ...]) -> bool:
    if cells[0].startswith("#"):
        return cells[0] == "#" if shape.delimiter == SPACES and cells[1:] else is_comment(cells)
    return (
        cells[0].lower() in first_names
        and len(cells) == shape.width
        and all(cell.lower() in _names(n) for cell, n in zip(cells, shape.header, strict=True))
    )


def _fit(cells: list[str], shape: Shape, line: int, reading: Reading) -> list[str]:
    extra = len(cells) - shape.width
    if extra > 0 and not any(cells[shape.width :]):
        return cells[: shape.width]
    if extra > 0 and (at := shape.loose) is not None:
        end = at + extra + 1
        return [*cells[:at], shape.delimiter.join(cells[at:end]), *cells[end:]]
    if not shape.header:
        raise reading.error(line, f"there should be {shape.width} fields, not {len(cells)}")
    if extra > 0:
        raise reading.error(line, "there are more cells than the header has columns")
    return cells + [""] * -extra
