"""Files of fixed-size request records, and sorting them in bounded memory."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

RECORD = np.dtype([("time", "<f8"), ("place", "<i4"), ("content", "<i4")])
RUN = 1 << 20
"""How many records are sorted in memory at once: 16 MiB, however long the trace."""

Records = NDArray[np.void]


def read(file: Path, start: int, stop: int) -> Records:
    return np.fromfile(file, RECORD, max(stop - start, 0), offset=start * RECORD.itemsize)


def in_order(file: Path, count: int, is_sorted: bool) -> Iterator[Records]:
    """The records by time, in pieces; equal times keep their order. It rearranges the file."""
    runs = [(start, min(start + RUN, count)) for start in range(0, count, RUN)]
    if is_sorted:
        return (read(file, *run) for run in runs)
    with file.open("r+b") as out:
        for run in runs:
            out.write(_sorted(read(file, *run)).data)
    return _merged(file, runs)


def _sorted(records: Records) -> Records:
    return records.take(np.argsort(records["time"], kind="stable"))


def _merged(file: Path, runs: list[tuple[int, int]]) -> Iterator[Records]:
    step = max(RUN // len(runs), 1)
    while runs:
        heads = [read(file, start, min(start + step, stop)) for start, stop in runs]
        # No unread record comes before the end of the head that ends first.
        bound, first = min((head["time"][-1], at) for at, head in enumerate(heads))
        ready = [
            head[: np.searchsorted(head["time"], bound, "right" if at <= first else "left")]
            for at, head in enumerate(heads)
        ]
        yield _sorted(np.concatenate(ready))
        runs = [
            (start + len(taken), stop)
            for (start, stop), taken in zip(runs, ready, strict=True)
            if start + len(taken) < stop
        ]
