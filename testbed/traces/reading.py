"""What the readers of all formats share: their result, and their account of what they left out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ndnweave.errors import BadInput

_MOST_NAMED = 6
"""Kinds of skipped request to name, so that a note stays short."""


@dataclass(frozen=True)
class Batch:
    """Consecutive requests, by column. A column that the trace lacks is None."""

    contents: Sequence[str]
    times: NDArray[np.float64] | None = None
    sizes: NDArray[np.int64] | None = None
    """0 where a request gives none."""
    routers: Sequence[str] | None = None
    clients: Sequence[str] | None = None


class OtherDateOrder(Exception):
    """The file must be read again, with the day and the month swapped."""

    def __init__(self, order: str, *, is_proven: bool) -> None:
        self.order, self.is_proven = order, is_proven


@dataclass
class Reading:
    """The state of one pass over a file."""

    path: Path
    given_unit: str | None = None
    """By the user."""
    date_order: str | None = None
    """By the user, or by an earlier pass."""
    doubts_date_order: bool = False
    unit: str | None = None
    """Of the times, if the format or the header states it."""
    dated: bool = False
    """Whether the times are calendar dates, to which no unit applies."""
    remarks: int = 0
    """Comments and repeated headers among the requests."""
    routers: dict[str, int] = field(default_factory=dict)
    """The first line of each."""
    _notes: dict[str, None] = field(default_factory=dict)
    _skipped: dict[str, Counter[str]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        self._notes[text] = None

    def skip(self, cause: str, kind: str, count: int) -> None:
        """Count requests that are left out. `kind` is their operation or status."""
        self._skipped.setdefault(cause, Counter())[kind] += count

    def skipped(self) -> list[str]:
        return [
            f"skipped {counted(kinds.total(), 'request')} {cause} ({_commonest(kinds)})"
            for cause, kinds in self._skipped.items()
        ]

    def notes(self) -> tuple[str, ...]:
        remarks = [f"skipped {counted(self.remarks, 'line')} of comment or repeated header"]
        return (*self.skipped(), *remarks[: self.remarks], *self._notes)

    def error(self, line: int, cause: str) -> BadInput:
        return BadInput(f"{self.path}: line {line}: {cause}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def quoted(text: str) -> str:
    """Part of a file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _commonest(kinds: Counter[str]) -> str:
    named = [f"{kind[:20]}: {count:,}" for kind, count in kinds.most_common(_MOST_NAMED)]
    return ", ".join(named + ["..."] * (len(kinds) > _MOST_NAMED))
