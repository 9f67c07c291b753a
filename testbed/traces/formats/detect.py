"""Tells a trace's format from its first lines, and starts the reader for it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain

from ndnweave.errors import BadInput
from ndnweave.testbed.traces.blocks import TextBlock, marked_encoding, text_blocks
from ndnweave.testbed.traces.flags import FORMATS
from ndnweave.testbed.traces.formats import header
from ndnweave.testbed.traces.formats.arc import is_arc, read_arc
from ndnweave.testbed.traces.formats.header import DELIMITERS, Sample
from ndnweave.testbed.traces.formats.logs import COMMON, SQUID, read_log
from ndnweave.testbed.traces.formats.oracle import looks_like_oracle, read_oracle
from ndnweave.testbed.traces.formats.rows import SPACES, WHOLE_LINE, Shape, split
from ndnweave.testbed.traces.formats.table import TableLayout, read_table
from ndnweave.testbed.traces.reading import Batch, Reading, counted, quoted

_SAMPLE = 100
"""Lines to judge a format by, so that a few titles or bad lines are outvoted."""
_LOGS = {"squid": SQUID, "clf": COMMON}
_TWITTER = re.compile(
    r"[\d.Ee+]+,.+,[\d.Ee+]+,[\d.Ee+]+,[^,]+,"
    r"(gets?|set|add|replace|cas|append|prepend|delete|incr|decr),-?[\d.Ee+]+,*$"
)
_WEBCACHESIM = re.compile(r"\d+(\.\d+)?\s+[^\s,;|]+\s+\d+(\s+[-+.\de]+)*$")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def open_trace(
    chunks: Iterator[bytes], format: str | None, columns: str | None, reading: Reading
) -> tuple[str, Iterator[Batch]]:
    """The format's name, and the requests."""
    named = header.parse_columns(columns or "")
    if named and format not in (None, "csv"):
        raise BadInput(f"--trace-columns is for CSV files, and does not go with {format}")
    head = next(chunks, b"")
    chunks, encoding = chain([head], chunks), marked_encoding(head)
    may_be_binary = not (format or named or encoding)
    if format == "oracle-general" or (may_be_binary and looks_like_oracle(head)):
        return "oracle-general", read_oracle(chunks, reading)
    if not encoding and (cause := _why_not_text(head)):
        raise BadInput(f"{reading.path}: {cause}")
    sample, blocks = _sample(text_blocks(chunks, encoding, reading))
    if not sample:
        raise BadInput(f"{reading.path}: the file is empty")
    format = format or ("csv" if named else _detect(sample, reading))
    if format in _LOGS:
        return format, read_log(blocks, _LOGS[format], reading)
    if format == "arc":
        return format, read_arc(blocks, reading)
    if format == "csv":
        layout = header.csv_layout(sample, named, reading)
    else:
        layout = _LAYOUTS[format](sample, reading)
    return format, read_table(blocks, layout, reading)


def _why_not_text(head: bytes) -> str | None:
    if head.startswith(b"PK\x03\x04"):
        return "this is a zip archive or a workbook; extract the trace, or save it as CSV"
    if head[257:262] == b"ustar":
        return "this is a tar archive; extract the trace"
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer; get the trace with `git lfs pull`"
    if len(_CONTROL.findall(head[:4096])) * 20 > len(head[:4096]):
        return "binary data of no known format, or UTF-16 without a byte-order mark"
    return None


def _sample(blocks: Iterator[TextBlock]) -> tuple[Sample, Iterator[TextBlock]]:
    """The first lines, and the blocks again from the start."""
    taken, sample = [], []
    for block in blocks:
        taken.append(block)
        sample += [(number, text) for number, text in block.numbered() if text.strip(" \t,;|")]
        if len(sample) >= _SAMPLE:
            break
    return sample[:_SAMPLE], chain(taken, blocks)


def _data(sample: Sample) -> list[str]:
    return [text.strip() for _, text in sample if not text.startswith("#")]


def _detect(sample: Sample, reading: Reading) -> str:
    lines = _data(sample)

    def mostly(test: Callable[[str], object]) -> bool:
        return sum(bool(test(line)) for line in lines) * 2 >= len(lines) > 0

    if header.has_header(sample):
        return "csv"
    for name, log in _LOGS.items():
        if mostly(log.line.match):
            return name
    if mostly(_twitter_delimiter):
        return "twitter"
    if mostly(is_arc):
        return "arc"
    if mostly(_WEBCACHESIM.match):
        reading.note("there is no header; read the columns as time, id and size")
        return "webcachesim"
    if not mostly(re.compile(r"[\s,;|]|^[{<]").search):
        return "ids"
    number, text = next((line for line in sample if not line[1].startswith("#")), sample[0])
    raise reading.error(
        number,
        f"{quoted(text)} is of no known format, and no header names a content column; give "
        f"--trace-columns, like time=1,content=2, or --trace-format ({', '.join(FORMATS)})",
    )


def _webcachesim(sample: Sample, reading: Reading) -> TableLayout:
    """Time, id and size. LRB's traces add features."""
    widths = Counter(len(line.split()) for line in _data(sample))
    width = max(3, max(widths, key=widths.__getitem__, default=3))
    if width > 3:
        reading.note(f"ignored {counted(width - 3, 'column')} after the size")
    return TableLayout(Shape(SPACES, width, quoting=False), {"time": 0, "content": 1, "size": 2})


def _twitter(sample: Sample, reading: Reading) -> TableLayout:
    """Time, key, key size, value size, client, operation and TTL."""
    reading.unit = "s"
    reading.note("a content's size is its value's; ignored the key sizes and TTLs")
    columns = {"time": 0, "content": 1, "size": 3, "client": 4, "operation": 5}
    lines = _data(sample)
    delimiter = next(filter(None, map(_twitter_delimiter, lines)), ",")
    # As published, keys are not quoted, and may hold commas and quotes.
    quoting = all(line.startswith('"') for line in lines)
    return TableLayout(Shape(delimiter, 7, quoting=quoting, loose=1), columns)


def _twitter_delimiter(line: str) -> str | None:
    return next((d for d in DELIMITERS if _TWITTER.match(",".join(split(line, d)))), None)


def _ids(sample: Sample, reading: Reading) -> TableLayout:
    reading.note("read each line as the id of one content")
    return TableLayout(Shape(WHOLE_LINE, 1, quoting=False), {"content": 0})


_LAYOUTS = {"webcachesim": _webcachesim, "twitter": _twitter, "ids": _ids}
