"""The kernel's two operations in NumPy, for installs that had no C compiler."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def _products() -> NDArray[np.uint8]:
    table = np.zeros((256, 256), np.uint8)
    values = np.arange(256)
    shifted = values
    for bit in range(8):
        table ^= np.outer(shifted, values >> bit & 1).astype(np.uint8)
        shifted = shifted << 1 ^ (shifted >> 7) * 0x11D
    return table


_PRODUCT = _products()
_INVERSE = (_PRODUCT == 1).argmax(axis=1)
_TIMES = [row.tobytes() for row in _PRODUCT]


def combine(
    matrix: bytes | bytearray, rows: Sequence[bytes | memoryview], skip: int = 0, /
) -> bytes:
    """The row-major `matrix` times `rows`, leaving out the first `skip` bytes of each row."""
    if not 1 <= len(rows) <= 256 or len(matrix) % len(rows):
        raise ValueError("the matrix needs one column for each of 1 to 256 rows")
    if len({len(row) for row in rows}) > 1 or not 0 <= skip <= len(rows[0]):
        raise ValueError("rows must have one length, no less than skip")
    inputs = [bytes(row[skip:]) for row in rows]
    result = np.zeros((len(matrix) // len(rows), len(inputs[0])), np.uint8)
    for place, factor in enumerate(matrix):
        if factor:
            output, column = divmod(place, len(inputs))
            result[output] ^= np.frombuffer(inputs[column].translate(_TIMES[factor]), np.uint8)
    return result.tobytes()


def absorb(echelon: bytearray, recipe: bytearray, rank: int, gev: bytes | memoryview, /) -> bool:
    """Add `gev` to the `rank` GEVs absorbed so far, and say whether it was independent of them.

    Both matrices are m by m and start as zeros. Row p of `echelon` is the reduced row with its
    pivot in column p. Row p of `recipe` gives that row as a combination of the absorbed GEVs, so
    at rank m `recipe` is their inverse.
    """
    m = len(gev)
    if m > 256 or len(echelon) != m * m or len(recipe) != m * m or not 0 <= rank < m:
        raise ValueError("the GEV does not fit the matrices, or they are full")
    reduced = np.frombuffer(echelon, np.uint8).reshape(m, m)
    recipes = np.frombuffer(recipe, np.uint8).reshape(m, m)
    vector = np.frombuffer(gev, np.uint8)
    row = vector ^ np.bitwise_xor.reduce(_PRODUCT[vector[:, None], reduced])
    if not row.any():
        return False
    made = np.bitwise_xor.reduce(_PRODUCT[vector[:, None], recipes])
    made[rank] = 1
    pivot = np.flatnonzero(row)[0]
    scale = _PRODUCT[_INVERSE[row[pivot]]]
    row, made = scale[row], scale[made]
    factors = reduced[:, pivot, None].copy()
    reduced ^= _PRODUCT[factors, row]
    recipes ^= _PRODUCT[factors, made]
    reduced[pivot], recipes[pivot] = row, made
    return True
