"""Which logged operations are requests for a content, and which of those state its size."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ndnweave.testbed.traces.reading import Batch, Reading

Mask = NDArray[np.bool_]
READS = ("get", "gets", "read", "r")
_WHOLE = ("200", "203")
_PARTIAL = ("206", "304")


def served_reads(
    batch: Batch, operations: Sequence[str] | None, statuses: Sequence[str] | None, reading: Reading
) -> Batch:
    """The batch without writes, other methods, redirects and failures, which are counted."""
    keep: Mask = np.ones(len(batch.contents), np.bool_)
    sizes = batch.sizes
    if operations is not None:
        keep = _sift(operations, keep, _operation_cause, reading)
    if statuses is not None:
        keep = _sift(statuses, keep, _status_cause, reading)
        if sizes is not None and (partial := keep & _among(statuses, set(_PARTIAL))).any():
            reading.note("replies with status 206 or 304 count as requests, but give no size")
            sizes = np.where(partial, 0, sizes)
    chosen = keep.tolist()
    return Batch(
        list(compress(batch.contents, chosen)),
        None if batch.times is None else batch.times[keep],
        None if sizes is None else sizes[keep],
        None if batch.routers is None else list(compress(batch.routers, chosen)),
        None if batch.clients is None else list(compress(batch.clients, chosen)),
    )


def _operation_cause(operation: str) -> str | None:
    return None if operation.lower() in READS else "other than reads"


def _status_cause(status: str) -> str | None:
    if status in _WHOLE + _PARTIAL:
        return None
    return "with a redirect or no content" if status.startswith(("1", "2", "3")) else "that failed"


def _sift(
    cells: Sequence[str], keep: Mask, cause_of: Callable[[str], str | None], reading: Reading
) -> Mask:
    unwanted = set()
    for kind, count in Counter(compress(cells, keep.tolist())).items():
        if cause := cause_of(kind):
            reading.skip(cause, kind or "unreadable", count)
            unwanted.add(kind)
    return keep & ~_among(cells, unwanted) if unwanted else keep


def _among(cells: Sequence[str], kinds: set[str]) -> Mask:
    return np.fromiter(map(kinds.__contains__, cells), np.bool_, len(cells))
