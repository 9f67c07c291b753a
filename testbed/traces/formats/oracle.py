"""libCacheSim's oracleGeneral format: binary records of 24 bytes, with no header."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ndnweave.errors import BadInput
from ndnweave.testbed.traces.reading import Batch, Reading

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def looks_like_oracle(head: bytes) -> bool:
    records = np.frombuffer(head, _RECORD, min(len(head) // _RECORD.itemsize, 1000))
    return bool(len(records) and records["id"].any() and _plausible(records["next"]).all())


def read_oracle(chunks: Iterable[bytes], reading: Reading) -> Iterator[Batch]:
    reading.unit = "s"
    reading.note("ignored each request's next access")
    rest, count = b"", 0
    for chunk in chunks:
        data = rest + chunk
        records = np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
        if not (plausible := _plausible(records["next"])).all():
            raise BadInput(
                f"{reading.path}: record {count + plausible.argmin() + 1} is damaged, "
                "or the file is not oracleGeneral"
            )
        rest, count = data[records.nbytes :], count + len(records)
        ids = list(map(str, records["id"].tolist()))
        yield Batch(ids, records["time"].astype(np.float64), records["size"].astype(np.int64))
    if rest:
        raise BadInput(f"{reading.path}: the file is truncated in record {count + 1}")


def _plausible(upcoming: NDArray[np.int64]) -> NDArray[np.bool_]:
    """A next access is a request's number, or a mark for never: negative, or the largest."""
    return np.asarray(((upcoming >= -2) & (upcoming < 2**40)) | (upcoming == 2**63 - 1))
