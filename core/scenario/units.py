"""Sizes, times, rates and shares as people write them."""

import re
from decimal import Decimal
from typing import Any

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+) *"
_SIZE = re.compile(_NUMBER + r"(?:([kKMGT])(i?)B|([kmgt])(i?)b|B)?")
_SECONDS = {
    **dict.fromkeys(("ns", "nsec"), 1e-9),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "seconds"), 1.0),
    "min": 60.0,
    "h": 3_600.0,
    "d": 86_400.0,
}
_BITS = re.compile(_NUMBER + r"(?:([kKmMgGtT])(i?))?(?:(B)(?:ps|/s)|bps|b/s|[bB]its?(?:/s)?)")


def whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def parse_size(value: Any) -> Any:
    """Bytes, from a whole number or from text such as "64MB" or "1GiB"."""
    if not isinstance(value, str):
        return whole(value)
    match = _SIZE.fullmatch(value.strip())
    if not match:
        raise ValueError(f'{value!r} is not a size; write bytes, or text like "64MB" or "1GiB"')
    letter, binary = match[2] or match[4], match[3] or match[5]
    power = "kmgt".index(letter.lower()) + 1 if letter else 0
    size = Decimal(match[1]) * (1024 if binary else 1000) ** power
    if not letter and size % 1:
        raise ValueError(f"{value!r} is not a whole number of bytes")
    return int(size)


def parse_seconds(value: Any) -> float:
    """From text such as "20ms". A bare number could mean either unit, so only 0 is taken."""
    match = re.fullmatch(_NUMBER + r"(\D+)", value.strip()) if isinstance(value, str) else None
    if match and match[2].lower() in _SECONDS:
        return float(match[1]) * _SECONDS[match[2].lower()]
    if value in (0, "0"):
        return 0.0
    raise ValueError(f'{value!r} is not a time; write it with a unit, like "20ms" or "1.5s"')


def parse_bandwidth(value: Any) -> float:
    """Bits for each second, from text such as "10Mbps". A capital B is a byte."""
    match = _BITS.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match or not float(match[1]):
        raise ValueError(f'{value!r} is not a bandwidth; write it with a unit, like "10Mbps"')
    power = " kmgt".index((match[2] or " ").lower())
    return float(match[1]) * (1024.0 if match[3] else 1000.0) ** power * (8 if match[4] else 1)


def parse_share(value: Any) -> Any:
    """A fraction, from one or from text such as "2%"."""
    if not isinstance(value, str):
        return value
    if match := re.fullmatch(_NUMBER + "%", value.strip()):
        return float(match[1]) / 100
    raise ValueError(f'{value!r} is not a share; write a fraction, or text like "2%"')
