"""One pass over a trace, which leaves its requests in a binary file, in order of time."""

import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.testbed.traces import records, source
from ndnweave.testbed.traces.catalogue import TraceObjects
from ndnweave.testbed.traces.flags import DATE_ORDERS, FORMATS, TICKS_PER_SECOND
from ndnweave.testbed.traces.formats.detect import open_trace
from ndnweave.testbed.traces.reading import Batch, OtherDateOrder, Reading
from ndnweave.testbed.traces.records import RECORD, Records
from ndnweave.testbed.traces.timeline import Timeline


@dataclass(frozen=True)
class Trace:
    """A trace that has been scanned: what is known of it, and its requests in a binary file."""

    format: str
    count: int
    sizes: NDArray[np.int64]
    """Bytes for each content; -1 where the trace gives none, or only 0."""
    places: dict[str, int]
    """The names in the router column, if there is one, each with its first line."""
    has_clients: bool
    """Whether a record's place is a client's hash. A router column takes precedence."""
    has_times: bool
    notes: tuple[str, ...]
    """For the user: what was skipped, guessed or reordered."""
    file: Path

    def records(self, start: int, stop: int) -> Records:
        """A slice of the requests, read from the file.

        `time` is seconds from the first request, or the request's index if there are no times.
        `place` is an index into `places`, or a client's hash, or -1. `content` is an index.
        """
        start, stop, _ = slice(start, stop).indices(self.count)
        return records.read(self.file, start, stop)


def scan(
    path: Path,
    folder: Path,
    *,
    format: str | None = None,
    columns: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Trace, Sequence[str]]:
    """The trace, and each content's id by index. Both read from files that stay in `folder`.

    `progress` gets the bytes of the file that were read, and its size.
    """
    known = (format, FORMATS), (time_unit, tuple(TICKS_PER_SECOND)), (date_order, DATE_ORDERS)
    for value, choices in known:
        if value is not None and value not in choices:
            raise BadInput(f"{value!r} is not one of {', '.join(choices)}")
    try:
        return _scan(Reading(path, time_unit, date_order), folder, format, columns, progress)
    except OtherDateOrder as other:
        if not path.is_file():
            cause = "it cannot be read twice, so give"
            raise BadInput(f"{path}: {cause} --date-order {other.order}") from None
        again = Reading(path, time_unit, other.order, not other.is_proven)
        return _scan(again, folder, format, columns, progress)


def _scan(
    reading: Reading,
    folder: Path,
    format: str | None,
    columns: str | None,
    progress: Callable[[int, int], None] | None,
) -> tuple[Trace, Sequence[str]]:
    path, time_unit = reading.path, reading.given_unit
    try:
        folder.mkdir(parents=True, exist_ok=True)
        own = Path(tempfile.mkdtemp(prefix="trace-", dir=folder)).resolve()
        try:
            with closing(source.chunks(path, progress)) as chunks:
                format, batches = open_trace(chunks, format, columns, reading)
                return _spool(batches, own, format, time_unit, reading)
        except BaseException:
            shutil.rmtree(own, ignore_errors=True)
            raise
    except OSError as error:
        raise Failure(f"{folder}: cannot store the requests of {path}: {cause_of(error)}") from None


def _spool(
    batches: Iterable[Batch], folder: Path, format: str, unit: str | None, reading: Reading
) -> tuple[Trace, Sequence[str]]:
    unsorted, final = folder / "unsorted", folder / "requests"
    timeline, count, has_times, has_clients = Timeline(), 0, False, False
    routers: dict[str, int] = {}
    with unsorted.open("wb") as out, (folder / "ids").open("wb") as id_file:
        catalogue = TraceObjects(id_file)
        for batch in batches:
            if not batch.contents:
                continue
            piece = np.empty(len(batch.contents), RECORD)
            piece["content"] = catalogue.add(batch.contents, batch.sizes)
            piece["place"] = _places(batch, routers)
            if batch.times is None:
                piece["time"] = np.arange(count, count + len(piece))
            else:
                piece["time"] = batch.times
                timeline.add(batch.times)
            out.write(piece.data)
            count += len(piece)
            has_times, has_clients = batch.times is not None, batch.clients is not None
    if not count:
        raise BadInput("; ".join([f"{reading.path}: there are no requests", *reading.skipped()]))
    ids, sizes = catalogue.ids(), catalogue.sizes(reading)
    del catalogue  # its table makes room for sorting
    origin, ticks = timeline.earliest if has_times else 0, timeline.ticks_per_second(unit, reading)
    with final.open("wb") as out:
        for piece in records.in_order(unsorted, count, is_sorted=not timeline.late):
            piece["time"] = (piece["time"] - origin) / ticks
            out.write(piece.data)
    unsorted.unlink()
    notes, places = reading.notes(), {name: reading.routers[name] for name in routers}
    return Trace(format, count, sizes, places, has_clients, has_times, notes, final), ids


def _places(batch: Batch, routers: dict[str, int]) -> NDArray[np.int32] | int:
    if (names := batch.routers) is not None:
        place = {name: routers.setdefault(name, len(routers)) for name in dict.fromkeys(names)}
    elif (names := batch.clients) is not None:
        place = {name: zlib.crc32(name.encode()) >> 1 for name in set(names)}
    else:
        return -1
    return np.fromiter(map(place.__getitem__, names), np.int32, len(names))
