"""Columns of cells as times and sizes."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ndnweave.errors import BadInput
from ndnweave.scenario.units import parse_size
from ndnweave.testbed.traces.formats.dates import SERIAL_DAYS, Dates, are_dates, of_serial
from ndnweave.testbed.traces.formats.rows import Rows
from ndnweave.testbed.traces.reading import Reading, quoted

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_CELL = {mark: re.compile(rf"\n[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\n") for mark in ".,"}
_COMMA_DECIMAL = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.' \xa0\u202f])\d{3}(\1\d{3})*")
_GROUPED_TIME = re.compile(
    r"[1-9]\d{0,2}(?:([' \xa0\u202f\u2009\u2019])\d{3}(?:\1\d{3})*(?:[.,]\d+)?"
    r"|(,)\d{3}(?:,\d{3})*\.\d+|(\.)\d{3}(?:\.\d{3})*,\d+)"
)
"""With thousands that cannot be taken for a fraction."""
_NO_SIZE = {"", "-", "-1", "na", "n/a", "nan", "null", "none"}
_LARGEST = 2**62
"""Well within int64, so that a number that overflowed in parsing is noticed."""


class Times:
    """The reader of a column of times: numbers or dates, whichever the first rows have.

    Whether 1,500 or 1.500 is a fraction depends on the decimal mark of the whole file, so
    `finish` judges such times.
    """

    def __init__(self, delimiter: str, reading: Reading, *, is_date: bool = False) -> None:
        """`is_date` if its heading says so."""
        self._delimiter, self._is_date, self._are_days = delimiter, is_date, False
        self._calendar = Dates(reading)
        self._reading = reading
        self._started = False
        self._decimal_comma = False
        self._doubts: dict[str, BadInput] = {}

    def read(self, rows: Rows, cells: Sequence[str]) -> NDArray[np.float64]:
        if not self._started:
            self._begin(cells)
        if self._are_days:
            days = zip(map(self._number, cells, rows.lines), map(_decimals, cells), strict=True)
            return np.array([of_serial(*each) for each in days], np.float64)
        if self._reading.dated:
            return self._dates(cells, rows.lines)
        if rows.commas and not self._decimal_comma:
            self._decimal_comma = self._has_decimal_comma(rows)
        if (whole := whole_numbers(cells)) is not None:
            return whole.astype(np.float64)
        text = "\n" + "\n".join(cells) + "\n"
        self._note_doubts(text, rows)
        if text.isascii() and "_" not in text:
            with suppress(ValueError):
                plain = text.replace(",", ".")[1:-1].split("\n") if "," in text else cells
                times = np.array(plain, np.float64)
                if len(times) == len(cells) and times.min() >= 0 and times.max() < math.inf:
                    return times
        return np.array(list(map(self._number, cells, rows.lines)))

    def _begin(self, cells: Sequence[str]) -> None:
        reading, (least, most) = self._reading, SERIAL_DAYS
        self._started, unit = True, reading.given_unit or reading.unit
        if is_number(first := _ungrouped(cells[0])):
            is_likely = self._is_date and least <= float(first.replace(",", ".")) <= most
            self._are_days = unit == "d" or (is_likely and not unit)
        reading.dated = self._are_days or are_dates(cells, are_numbers=bool(reading.given_unit))
        if reading.dated and is_number(first) and not reading.given_unit:
            kind = "a spreadsheet's days" if self._are_days else "YYYYMMDDHHMMSS"
            reading.note(f"read the times as {kind}; for plain numbers give --time-unit")

    def finish(self) -> None:
        self._calendar.finish()
        if doubt := self._doubts.get("." if self._decimal_comma else ","):
            raise doubt

    def _note_doubts(self, text: str, rows: Rows) -> None:
        for mark, pattern in _GROUPED_CELL.items():
            if mark not in self._doubts and mark in text and (found := pattern.search(text)):
                self._doubts[mark] = self._reading.error(
                    rows.lines[text.count("\n", 0, found.start())],
                    f"the time {found[0].strip()!r} could be thousands or a fraction; write "
                    "numbers without thousands separators, and with one kind of decimal mark",
                )

    def _has_decimal_comma(self, rows: Rows) -> bool:
        return any(
            self._delimiter == ";" or not _GROUPED.fullmatch(cell)
            for column in rows.columns
            if "," in "".join(column)
            for cell in filter(_COMMA_DECIMAL.fullmatch, column)
        )

    def _number(self, cell: str, line: int) -> float:
        plain = _ungrouped(cell).replace(",", ".")
        if not _PLAIN.fullmatch(plain) or not math.isfinite(value := float(plain)):
            raise self._reading.error(line, f"the time {quoted(cell)} is not a number")
        if value < 0:
            raise self._reading.error(line, f"the time must not be negative (found {cell})")
        return value

    def _dates(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.float64]:
        seconds: dict[str, float] = {}
        for cell, line in zip(cells, lines, strict=True):
            if cell not in seconds:
                seconds[cell] = self._calendar.seconds(cell, line)
        return np.fromiter(map(seconds.__getitem__, cells), np.float64, len(cells))


def _ungrouped(cell: str) -> str:
    found = _GROUPED_TIME.fullmatch(cell)
    return cell.replace(found[1] or found[2] or found[3], "") if found else cell


def _decimals(cell: str) -> int:
    found = re.search(r"[.,](\d+)$", cell)
    return len(found[1]) if found else 0


def read_sizes(rows: Rows, column: int, unit: str, reading: Reading) -> NDArray[np.int64]:
    """Bytes, or 0 for none. `unit` is the header's, such as "kB", or empty."""
    cells = rows.columns[column]
    if not unit and (whole := whole_numbers(cells)) is not None:
        return whole
    sizes = {}
    for cell in dict.fromkeys(cells):
        try:
            sizes[cell] = _size(cell, unit)
        except (ValueError, ArithmeticError):
            raise reading.error(
                rows.lines[cells.index(cell)],
                f"the size {quoted(cell)} is not like 16000 or 16kB; "
                "to do without sizes, give --trace-columns size=-",
            ) from None
    return np.fromiter(map(sizes.__getitem__, cells), np.int64, len(cells))


def whole_numbers(cells: Sequence[str]) -> NDArray[np.int64] | None:
    """The fast path, for cells that are all plain digits."""
    text = " ".join(cells).encode()
    if text.translate(None, b"0123456789") != b" " * (len(cells) - 1) or not text.strip():
        return None
    numbers = np.fromstring(text, np.int64, sep=" ")
    return numbers if len(numbers) == len(cells) and numbers.max() <= _LARGEST else None


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell.replace(",", ".")))


def is_size(cell: str) -> bool:
    try:
        _size(cell, "")
    except (ValueError, ArithmeticError):
        return False
    return True


def _size(cell: str, unit: str) -> int:
    if cell.lower() in _NO_SIZE:
        return 0
    if grouped := _THOUSANDS.fullmatch(cell):
        if grouped[1] in ".," and not grouped[2] and (unit or cell.endswith(".000")):
            raise ValueError("thousands or a fraction")
        cell = cell.replace(grouped[1], "")
    if _PLAIN.fullmatch(plain := cell.replace(",", ".")):
        cell = f"{float(plain):f}{unit}"
    if (size := int(parse_size(cell))) > _LARGEST:
        raise OverflowError
    return size
