"""Rows of unequal length in one array: row n is from starts[n] up to starts[n + 1]."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_BATCH = 400_000
"""Entries in the arrays of one batch, so that they stay in the processor's cache."""


def offsets(lengths: NDArray[Any]) -> Integers:
    """The starts of rows of these lengths."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def spans(starts: Integers, rows: Integers) -> tuple[Integers, Integers]:
    """The entries of some rows, and the starts of those rows among them."""
    lengths = starts[rows + 1] - starts[rows]
    new = offsets(lengths)
    return np.arange(new[-1]) + np.repeat(starts[rows] - new[:-1], lengths), new


def batches(starts: Integers, rows: Integers, width: int) -> Iterator[Integers]:
    """Some rows in batches, for work that takes `width` numbers for each entry."""
    if len(rows):
        work = np.cumsum(starts[rows + 1] - starts[rows]) * width // _BATCH
        yield from np.split(rows, np.flatnonzero(np.diff(work)) + 1)


def mixed(values: NDArray[Any]) -> NDArray[np.uint64]:
    """A hash of each integer (SplitMix64). A sum of hashes is a hash of a set."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def alike(*columns: NDArray[Any]) -> tuple[Integers, Integers]:
    """Number the distinct rows of integer columns: one row of each, and each row's number."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = mixed(hashes ^ column.astype(np.uint64))
    _, first, numbers = np.unique(hashes, return_index=True, return_inverse=True)
    return first, numbers
