"""Calendar times: ISO 8601, digits alone, dates with slashes or dots, and a spreadsheet's days."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal

from ndnweave.testbed.traces.reading import OtherDateOrder, Reading, quoted

SERIAL_DAYS = 25_569, 73_051
"""1970 to 2100, as spreadsheets count days."""
_EPOCH, _DAY = datetime(1970, 1, 1), 86_400
_COMPACT = re.compile(r"((?:19|20)\d{6})(?:[ _-]?(\d{4}(?:\d\d)?)(?:[.,](\d+)|(\d{3}|\d{6}))?)?")
_GROUPED = re.compile(r"\d\d(\D)\d{3}(\1\d{3}){3}")
_EXPONENT = re.compile(r"\d[.,]\d+e\+?13", re.I)
_SEPARATED = re.compile(r"(\d{1,4})([/.-]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:(?:,? +|T)(.*))?")
_CLOCK = re.compile(r"(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*(?:([ap])\.?m\.?)?\s*(.*)", re.I)
_ORDERS = {"dmy": "day first", "mdy": "month first"}


def are_dates(cells: Sequence[str], *, are_numbers: bool) -> bool:
    """Digits alone are, if all spell a date and nobody has said that they `are_numbers`."""
    if ":" in cells[0] or _SEPARATED.fullmatch(cells[0]):
        return True
    return not are_numbers and all(_compact(cell) is not None for cell in set(cells))


def of_serial(days: float, decimals: int) -> float:
    """Seconds. A whole one is taken where the digits allow it."""
    seconds, doubt = days * _DAY, _DAY / 2 * 10.0**-decimals + 1e-5
    return round(seconds) if abs(seconds - round(seconds)) <= doubt else seconds


class Dates:
    """Reads calendar times as seconds. Whether the day or the month is first follows from the whole
    file, so a wrong guess raises `OtherDateOrder`."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._order = reading, reading.date_order
        self._doubtful: set[tuple[int, int, int]] = set()
        self._is_proven = self._order is not None and not reading.doubts_date_order

    def seconds(self, cell: str, line: int) -> float:
        with suppress(ValueError):
            if (found := _compact(cell)) is not None:
                return found
            parts = _SEPARATED.fullmatch(cell)
            if not parts or (parts[2] == "-" and len(parts[1]) == 4):
                with suppress(ValueError):
                    return _seconds(datetime.fromisoformat(cell))
            if parts:
                moment = f"{self._day(parts).isoformat()}T{_clock(parts[5] or '00:00')}"
                return _seconds(datetime.fromisoformat(moment))
        is_ordered = self._order and self._is_proven and _SEPARATED.fullmatch(cell)
        order = f", with the {_ORDERS[str(self._order)]} as in other lines" if is_ordered else ""
        hint = "; for plain numbers give --time-unit" * cell.isdigit()
        cause = f"is not like 2026-01-31T12:00:00 or 31.01.2026 12:00{order}{hint}"
        raise self._reading.error(line, f"the time {quoted(cell)} {cause}")

    def finish(self) -> None:
        if self._is_proven or not self._doubtful or not self._order:
            return
        spans = {}
        for order in _ORDERS:
            days = [_date(order, *each) for each in self._doubtful]
            spans[order] = max(days) - min(days)
        if spans[other := _other(self._order)] < spans[self._order]:
            raise OtherDateOrder(other, is_proven=False)
        self._reading.note(
            f"the dates fit both orders, and were read with the {_ORDERS[self._order]}; "
            f"if it is the {_ORDERS[other]}, give --date-order {other}"
        )

    def _day(self, parts: re.Match[str]) -> date:
        first, second, last = int(parts[1]), int(parts[3]), int(parts[4])
        if len(parts[1]) == 4:
            return date(first, second, last)
        if len(parts[1]) > 2 or len(parts[4]) not in (2, 4):
            raise ValueError("no year")
        year = last + (1900 if last >= 70 else 2000) * (len(parts[4]) == 2)
        self._order = self._order or ("mdy" if parts[2] == "/" else "dmy")
        if max(first, second) > 12:
            if (needed := "dmy" if first > 12 else "mdy") != self._order and not self._is_proven:
                _date(needed, first, second, year)
                raise OtherDateOrder(needed, is_proven=True)
            self._is_proven = True
        day = _date(self._order, first, second, year)
        if not self._is_proven:
            self._doubtful.add((first, second, year))
        return day


def _other(order: str) -> str:
    return next(each for each in _ORDERS if each != order)


def _date(order: str, first: int, second: int, year: int) -> date:
    return date(year, second, first) if order == "dmy" else date(year, first, second)


def _clock(text: str) -> str:
    """As ISO 8601 has it."""
    if not (found := _CLOCK.fullmatch(text)) or (found[3] and not 1 <= int(found[1]) <= 12):
        raise ValueError("no time of day")
    hour = int(found[1]) % 12 + 12 * (found[3] in "pP") if found[3] else int(found[1])
    return f"{hour:02}{found[2]}{'Z' if found[4] in ('UTC', 'GMT') else found[4]}"


def _compact(cell: str) -> float | None:
    """From YYYYMMDD, with any of HHMM, SS and a fraction. A spreadsheet may have formatted it."""
    if _GROUPED.fullmatch(cell):
        cell = re.sub(r"\D", "", cell)
    elif _EXPONENT.fullmatch(cell):
        cell = f"{Decimal(cell.replace(',', '.')):f}"
    if found := _COMPACT.fullmatch(cell):
        day, clock, fraction = found[1], found[2] or "0000", found[3] or found[4]
        with suppress(ValueError):
            if not fraction or len(clock) == 6:
                whole = _seconds(datetime.fromisoformat(f"{day}T{clock}"))
                return whole + float(f"0.{fraction or 0}")
    return None


def _seconds(moment: datetime) -> float:
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
