"""A trace's times as a whole: their order, their origin and their unit."""

import math

import numpy as np
from numpy.typing import NDArray

from ndnweave.testbed.traces.flags import TICKS_PER_SECOND
from ndnweave.testbed.traces.formats.dates import SERIAL_DAYS
from ndnweave.testbed.traces.reading import Reading, counted

_UNIX_TIMES = (2e8, 5e9)
"""1976 to 2128: a range narrow enough that only one unit can put a date in it."""
_SUSPECT_GAP = 10
"""Whole times this far apart on average are more likely milliseconds than seconds."""
_WORDS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_WORDS |= {"d": "a spreadsheet's days"}
_SUSPECT_SPAN = 1_000
"""Times among those days that are all within so few are hardly the seconds of a trace."""


class Timeline:
    """A running summary of a trace's times, from which their order and unit are judged."""

    def __init__(self) -> None:
        self.earliest = math.inf
        self.late = 0
        """Requests with an earlier time than one before them in the file."""
        self._latest = -math.inf
        self._count = 0
        self._whole = True

    def add(self, times: NDArray[np.float64]) -> None:
        latest = np.maximum(np.maximum.accumulate(times), self._latest)
        self.late += int((times < latest).sum())
        self.earliest = min(self.earliest, float(times.min()))
        self._latest = float(latest[-1])
        self._count += len(times)
        self._whole = self._whole and bool((times == np.floor(times)).all())

    def ticks_per_second(self, unit: str | None, reading: Reading) -> float:
        """The user's unit, or else the file's, or else seconds. Notes what is doubtful."""
        if self.late:
            reading.note(f"sorted by time: {counted(self.late, 'request')} came out of order")
        if reading.dated and unit in (None, "d"):
            return 1.0
        if unit and (reading.dated or not self._count):
            reading.note("--time-unit is ignored: the trace has no times that are plain numbers")
            return 1.0
        if not (unit := unit or reading.unit) and (likely := self._likely_unit()):
            reading.note(
                f"the times were read as seconds, but look like {_WORDS[likely]} (they run from "
                f"{self.earliest:.0f} to {self._latest:.0f}); if so, give --time-unit {likely}"
            )
        return TICKS_PER_SECOND[unit or "s"]

    def _likely_unit(self) -> str | None:
        span = self._latest - self.earliest
        if SERIAL_DAYS[0] <= self.earliest <= SERIAL_DAYS[1] and span < _SUSPECT_SPAN:
            return "d"
        for unit, ticks in TICKS_PER_SECOND.items():
            if ticks >= 1 and _UNIX_TIMES[0] <= self.earliest / ticks <= _UNIX_TIMES[1]:
                return None if unit == "s" else unit
        return "ms" if self._whole and span >= _SUSPECT_GAP * (self._count - 1) > 0 else None
