"""NDN's type-length-value encoding."""

from collections.abc import Iterator

Buffer = bytes | memoryview


class Malformed(ValueError):
    """The bytes are not what the packet format allows."""


def var_number(number: int) -> bytes:
    """Encode a type or a length."""
    if number < 253:
        return bytes((number,))
    if number < 1 << 16:
        return b"\xfd" + number.to_bytes(2)
    return b"\xfe" + number.to_bytes(4)


def element(kind: int, value: bytes) -> bytes:
    """Encode one element."""
    if kind < 253 > len(value):
        return bytes((kind, len(value))) + value
    return var_number(kind) + var_number(len(value)) + value


def number(kind: int, value: int) -> bytes:
    """Encode an element that holds a NonNegativeInteger."""
    size = 1 if value < 1 << 8 else 2 if value < 1 << 16 else 4 if value < 1 << 32 else 8
    return element(kind, value.to_bytes(size))


def read_number(value: bytes) -> int:
    """Decode a NonNegativeInteger."""
    if len(value) not in (1, 2, 4, 8):
        raise Malformed(f"a number of {len(value)} bytes")
    return int.from_bytes(value)


def header(wire: Buffer, at: int) -> tuple[int, int, int]:
    """The type of the element at `at`, and where its value starts and ends.

    Raises IndexError, or gives an end past that of `wire`, when the bytes stop early.
    """
    kind = wire[at]
    at += 1
    if kind >= 253:
        size = 1 << (kind - 252)
        kind = int.from_bytes(wire[at : at + size])
        at += size
    length = wire[at]
    at += 1
    if length >= 253:
        size = 1 << (length - 252)
        length = int.from_bytes(wire[at : at + size])
        at += size
    return kind, at, at + length


def elements(wire: bytes, at: int = 0, end: int | None = None) -> Iterator[tuple[int, int, int]]:
    """The `header` of each element from `at` to `end`, which they must fill exactly."""
    end = len(wire) if end is None else end
    while at < end:
        try:
            kind, start, at = header(wire, at)
        except IndexError:
            raise Malformed("an element is cut short") from None
        if at > end:
            raise Malformed("an element overruns the one around it")
        yield kind, start, at


def fields(wire: bytes) -> dict[int, bytes]:
    """The value of each element, by type."""
    return {kind: wire[start:end] for kind, start, end in elements(wire)}
