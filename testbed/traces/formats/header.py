"""The layout of a CSV trace, from its header and from the columns that the user names."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ndnweave.errors import BadInput
from ndnweave.testbed.traces.formats.rows import SPACES, Shape, is_comment, split
from ndnweave.testbed.traces.formats.table import TableLayout
from ndnweave.testbed.traces.formats.values import is_number, is_size
from ndnweave.testbed.traces.reading import Reading, counted

DELIMITERS = (",", ";", "\t", "|", SPACES)
_HEADER_WITHIN = 20
"""Rows, which leaves room for titles above a header, as in a scenario's CSV files."""
_NONE = "-"
# Each role's headings, the preferred first, without case, spaces or punctuation.
_HEADINGS = {
    "time": "time timestamp ts datetime requesttime arrivaltime arrival reqtime clocktime realtime "
    "optime eventtime unixtime epoch relativeunix seconds t date",
    "router": "router node routerid nodeid routername nodename",
    "content": "content contentid contentname object objectid objid obj key url uri requesturi "
    "cachekey objectkey objkey hashedkey keyhash keyid objectname requesturl requestpath assetid "
    "path hashedhostpathquery hashedpathquery item itemid file fileid filename video videoid "
    "movieid page resource lbn lba name id",
    "size": "size contentsize objectsize objsize filesize valuesize responsesize bytes "
    "bodybytessent bytessent contentlength length",
    "client": "client clientid clientip user userid remoteaddr remotehost ip srcip consumer "
    "requester",
    "operation": "operation op optype method httpmethod",
    "status": "status statuscode httpstatus",
}
_ON_REQUEST = ("operation", "status")
_UNITS = {
    "time": {"s": "s", "sec": "s", "seconds": "s", "ms": "ms", "msec": "ms", "millis": "ms"}
    | {"milliseconds": "ms", "us": "us", "µs": "us", "microseconds": "us", "ns": "ns"}
    | {"nanoseconds": "ns", "utc": "s"},
    "size": {"b": "", "bytes": ""}
    | {unit.lower(): unit for unit in ("kB", "MB", "GB", "KiB", "MiB", "GiB")},
}
_LAST_WORD = re.compile(r"(.+?)[\W_]+([^\W_]+)\W*")

Sample = Sequence[tuple[int, str]]
"""The first lines that are not blank, with their numbers."""


class _Header(NamedTuple):
    """A table's header row, with the column of each role. Its line is 0 if there is none."""

    line: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]


def parse_columns(text: str) -> dict[str, str]:
    """From "time=1,content=url" to the column of each role."""
    named = {}
    for part in filter(str.strip, text.split(",")):
        word, _, column = (side.strip().lower() for side in part.partition("="))
        role = next((role for role in _HEADINGS if _rank(role, word) is not None), None)
        if not role or not column:
            raise BadInput(
                f"--trace-columns: {part.strip()!r} is not like content=5 or size=bytes; "
                f"the roles are {', '.join(_HEADINGS)}"
            )
        if role in named:
            raise BadInput(f"--trace-columns: the {role} is named twice")
        if column.isdecimal() and not int(column):
            raise BadInput("--trace-columns: columns are numbered from 1")
        named[role] = column
    if named.get("content") == _NONE:
        raise BadInput("--trace-columns: a trace needs its content column")
    return named


def has_header(sample: Sample) -> bool:
    return _find_header(sample, {}) is not None


def csv_layout(sample: Sample, named: Mapping[str, str], reading: Reading) -> TableLayout:
    header = _find_header(sample, named) or _by_number(sample, named, reading)
    names, columns = header.names, header.columns
    for role, at in columns.items():
        if not named.get(role, "").isdecimal() and names.count(names[at]) > 1:
            raise BadInput(f"{reading.path}: the header has the column {names[at]} twice")
    if "router" in columns:
        columns.pop("client", None)
    if "size" in columns and "size" not in named and _sizes_are_words(sample, header):
        del columns["size"]
    if "time" in columns and "date" in names and _are_clock_times(sample, header):
        columns["date"] = names.index("date")
    if above := sum(n < header.line and not text.startswith("#") for n, text in sample):
        reading.note(f"skipped {counted(above, 'line')} above the header in line {header.line}")
    _note_columns(header, named, reading)
    units = {role: _with_unit(role, names[columns[role]])[1] for role in _UNITS if role in columns}
    reading.unit = units.get("time") or None
    shape = Shape(header.delimiter, len(names), names if header.line else ())
    is_date = "time" in columns and "date" in names[columns["time"]]
    return TableLayout(shape, columns, header.line + 1, units.get("size", ""), is_date)


def _cells(sample: Sample, header: _Header, role: str) -> list[str]:
    at = header.columns[role]
    rows = (split(text, header.delimiter) for line, text in sample if line > header.line)
    return [row[at] for row in rows if len(row) > at and row[at]]


def _are_clock_times(sample: Sample, header: _Header) -> bool:
    """Such as 10:00:00, whose day is in another column."""
    return any(re.match(r"\d\d?:", cell) for cell in _cells(sample, header, "time"))


def _sizes_are_words(sample: Sample, header: _Header) -> bool:
    """Such as "small" and "large"."""
    cells = _cells(sample, header, "size")
    return bool(cells) and all(cell[0].isalpha() and not is_size(cell) for cell in cells)


def _find_header(sample: Sample, named: Mapping[str, str]) -> _Header | None:
    """The first row that names the most roles. Titles may stand above it."""
    found = []
    for delimiter in DELIMITERS:
        rows = [(line, cells) for line, text in sample if any(cells := split(text, delimiter))]
        for at, (line, cells) in enumerate(rows[:_HEADER_WITHIN]):
            names = _headings(cells, delimiter)
            columns = _match(names, named)
            if not columns or (len(columns) < 3 and any(map(is_number, names))):
                continue
            known = sum(
                _rank(role, names[column]) is not None or named.get(role) == names[column]
                for role, column in columns.items()
            )
            below = Counter(len(row) for _, row in rows[at + 1 :] if not is_comment(row))
            fits = not below or below.most_common(1)[0][0] == len(names)
            is_title = delimiter == SPACES and not fits
            if (known > 1 and not is_title) or (known and fits and (not at or len(names) > 1)):
                full = columns.keys() >= {"time", "router", "content"}
                score = full, known, len(names) > 1
                found.append((score, _Header(line, delimiter, names, columns)))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _by_number(sample: Sample, named: Mapping[str, str], reading: Reading) -> _Header:
    """For a file with no header, where the line is 0, or with one of unknown words."""
    data = [(line, text) for line, text in sample if not text.startswith("#")] or sample
    widths = {d: Counter(len(split(text, d)) for _, text in data) for d in DELIMITERS}
    commonest = [(d, *counts.most_common(1)[0]) for d, counts in widths.items()]
    delimiter, width, _ = max(commonest, key=lambda found: found[2] if found[1] > 1 else 0)
    first = split(data[0][1], delimiter)
    seen = ", ".join(cell[:20] for cell in first[:12])
    for role, column in named.items():
        if column.isdecimal() and int(column) > width:
            raise BadInput(
                f"{reading.path}: the {role} cannot be in column {column}: there are {width}"
            )
        if not column.isdecimal() and column not in (_NONE, *_headings(first, delimiter)):
            raise BadInput(f"{reading.path}: no header has the column {column!r}; found {seen}")
    if not (columns := _match([""] * width, named)):
        raise BadInput(
            f"{reading.path}: no header names a content column (line {data[0][0]} has {seen}); "
            "name the columns, like --trace-columns time=1,content=2,size=3"
        )
    numeric = [columns[role] for role in ("time", "size") if role in columns]
    if len(first) == width and numeric and all(first[at][:1].isalpha() for at in numeric):
        return _Header(data[0][0], delimiter, _headings(first, delimiter), columns)
    return _Header(0, delimiter, [""] * width, columns)


def _headings(cells: list[str], delimiter: str) -> list[str]:
    if delimiter == SPACES and cells[:1] == ["#"]:
        cells = cells[1:]
    return [cell.lower().lstrip("# ") for cell in cells]


def _match(names: list[str], named: Mapping[str, str]) -> dict[str, int] | None:
    """The column of each role, if the content and all that the user named are there."""
    columns = {}
    for role, column in named.items():
        if column.isdecimal() and int(column) <= len(names):
            columns[role] = int(column) - 1
        elif column != _NONE:
            if column not in names:
                return None
            columns[role] = names.index(column)
    for role in _HEADINGS:
        if role not in named and role not in _ON_REQUEST:
            free = (at for at in range(len(names)) if at not in columns.values())
            if ranked := [(r, at) for at in free if (r := _rank(role, names[at])) is not None]:
                columns[role] = min(ranked)[1]
    return columns if "content" in columns else None


def _rank(role: str, name: str) -> tuple[bool, int] | None:
    """How well a heading suits a role, if at all; less is better."""
    headings = _HEADINGS[role].split()
    for spelling in (name, _with_unit(role, name)[0]):
        if (bare := re.sub(r"[\W_]", "", spelling)) in headings:
            return name not in headings[:2], headings.index(bare)
    return None


def _with_unit(role: str, name: str) -> tuple[str, str]:
    """The heading less its unit, and that unit: from "time (ms)", "time_ms" or "timeMs"."""
    units = _UNITS.get(role, {})
    if (words := _LAST_WORD.fullmatch(name)) and words[2] in units:
        return words[1], units[words[2]]
    for word, unit in units.items():
        stem = name.removesuffix(word)
        if len(word) > 1 and stem != name and len(stem) > 1 and stem in _HEADINGS[role].split():
            return stem, unit
    return name, ""


def _note_columns(header: _Header, named: Mapping[str, str], reading: Reading) -> None:
    names, columns = header.names, header.columns
    if guessed := [
        f"{names[at]!r} as the {role}"
        for role, at in columns.items()
        if role not in named and names[at] not in _HEADINGS.get(role, role).split()[:2]
    ]:
        reading.note(f"read the column {', '.join(guessed)}")
    if unused := [at for at in range(len(names)) if at not in columns.values()]:
        listed = ", ".join(repr(names[at]) if names[at] else str(at + 1) for at in unused)
        reading.note(f"ignored {counted(len(unused), 'column')}: {listed}")
    for role in _ON_REQUEST:
        if name := next((names[at] for at in unused if _rank(role, names[at]) is not None), None):
            reading.note(
                f"rows count as requests whatever their {role}; "
                f"to keep only successful reads, give --trace-columns {role}={name}"
            )
