"""CSV files as spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from ndnweave.errors import BadInput

_HEADER_WITHIN = 20
"""Rows, which leaves room for titles above a header."""
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMA_DECIMAL = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """One row of a sheet, by column."""

    place: str
    """The file and the line."""
    cells: dict[str, str]
    decimal_comma: bool
    spelling: Mapping[str, str] = field(default_factory=dict, compare=False)
    """Each column's header as it was written."""

    def text(self, column: str) -> str:
        if not self.cells.get(column):
            raise BadInput(f"{self.place}: the {column} is missing")
        return self.cells[column]

    def number(self, column: str) -> float:
        """A number that is not negative."""
        text = self.text(column)
        if _GROUPED.fullmatch(text) and ("," in text) != self.decimal_comma:
            raise BadInput(
                f"{self.place}: the {column} {text!r} could be thousands or a fraction; "
                "write numbers without thousands separators, and with one kind of decimal mark"
            )
        plain = text.replace(",", ".")
        if not _PLAIN.fullmatch(plain) or not math.isfinite(value := float(plain)):
            raise BadInput(f"{self.place}: the {column} {text!r} is not a number")
        if value < 0:
            raise BadInput(f"{self.place}: the {column} must not be negative (found {text})")
        return value


class NoHeader(BadInput):
    """No row names the required columns."""


def sheet_rows(text: str, path: Path, required: Mapping[str, Sequence[str]]) -> list[Row]:
    """The rows below the header. `required` has each needed column's other names.

    Headers are in lower case. Titles above the header, blank rows and comments are skipped.
    """
    aliases = {alias: name for name, others in required.items() for alias in (name, *others)}
    for delimiter in ",;\t| ":
        lines = _words(path, text) if delimiter == " " else _lines(path, text, delimiter)
        for at, (_, cells) in enumerate(lines[:_HEADER_WITHIN]):
            spelt = [cell.lstrip("# ") for cell in cells]
            header = [aliases.get(name := cell.lower(), name) for cell in spelt]
            below = lines[at + 1 :] if set(header) >= required.keys() else None
            if below and delimiter == " " and all(len(row) < len(header) for _, row in below):
                continue  # a title, such as "Links from 2020 to 2024"
            if below is not None:
                return _rows(path, header, spelt, below, aliases, delimiter)
    raise NoHeader(f"{path}: no header row has the columns {', '.join(required)}")


def _words(path: Path, text: str) -> list[tuple[int, list[str]]]:
    """Cells between spaces. A comment's mark and a unit in brackets are not cells of their own."""
    lines = []
    for number, words in _lines(path, text.replace("\t", " "), " "):
        cells: list[str] = []
        for word in filter(None, words):
            if cells == ["#"] or (cells and word[0] + word[-1] in ("()", "[]")):
                cells[-1] += f" {word}"
            else:
                cells.append(word)
        lines.append((number, cells))
    return lines


def _lines(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        stripped = ([cell.strip().strip("\u200b\ufeff") for cell in row] for row in reader)
        return [(reader.line_num, cells) for cells in stripped if any(cells)]
    except csv.Error as error:
        raise BadInput(f"{path}: line {reader.line_num}: {error}") from None


def _rows(
    path: Path,
    header: list[str],
    spelt: list[str],
    lines: list[tuple[int, list[str]]],
    aliases: Mapping[str, str],
    delimiter: str,
) -> list[Row]:
    if twice := next((name for name in header if name and header.count(name) > 1), None):
        raise BadInput(f"{path}: the header has the column {twice} twice")
    commas = [cell for _, cells in lines for cell in cells if _COMMA_DECIMAL.fullmatch(cell)]
    decimal_comma = any(delimiter == ";" or not _GROUPED.fullmatch(cell) for cell in commas)
    spelling = dict(zip(header, spelt, strict=True))
    rows = []
    for number, cells in lines:
        place = f"{path}: line {number}"
        is_comment = cells[0].startswith("#") and (cells[0][1:2] == " " or not any(cells[1:]))
        if is_comment or [aliases.get(cell.lower(), cell.lower()) for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise BadInput(f"{place}: there are more cells than the header has columns")
        named = dict(zip_longest(header, cells[: len(header)], fillvalue=""))
        rows.append(Row(place, named, decimal_comma, spelling))
    return rows
