"""Conditional and range requests, as in RFC 9110: which bytes of a file a request gets."""

import re
import time
from calendar import timegm
from collections.abc import Mapping
from contextlib import suppress
from email.utils import formatdate, parsedate_tz
from functools import lru_cache
from typing import NamedTuple

MOST_RANGES = 1_000
"""In one request: more than ROOT sends. With more, the answer is the whole file."""
_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")
_CONDITIONS = "Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"

Choice = tuple[int, list[range]]
"""A status, and the ranges to send."""


class Validators(NamedTuple):
    """What a client can tell one version by."""

    tag: str
    modified: int | None
    """In seconds since 1970."""


@lru_cache(maxsize=4096)
def http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def choose(asked: Mapping[str, str], size: int, current: Validators, *, is_head: bool) -> Choice:
    """In the order of section 13.2.2. Only GET has ranges."""
    whole, (tag, modified) = (200, [range(size)]), current
    if not any(map(asked.__contains__, _CONDITIONS)):
        return whole
    if "If-Match" in asked:
        if not {tag, "*"} & _tags(asked["If-Match"]):
            return 412, []
    elif _is_later(modified, asked.get("If-Unmodified-Since")):
        return 412, []
    if "If-None-Match" in asked:
        if {tag, f"W/{tag}", "*"} & _tags(asked["If-None-Match"]):
            return 304, []
    elif _is_later(modified, asked.get("If-Modified-Since")) is False:
        return 304, []
    if is_head or not _is_same(asked.get("If-Range", tag), current):
        return whole
    if (wanted := _ranges(asked.get("Range", ""), size)) is None:
        return whole
    return (206, wanted) if wanted else (416, [])


def _ranges(header: str, size: int) -> list[range] | None:
    """Those that can be satisfied. None if the header is to be ignored."""
    unit, _, listed = header.partition("=")
    specs, found = [spec for spec in map(str.strip, listed.split(",")) if spec], []
    if unit.lower() != "bytes" or not 0 < len(specs) <= MOST_RANGES:
        return None
    for spec in specs:
        if not ((match := _RANGE.fullmatch(spec)) and any(match.groups())):
            return None
        first, last = (int(end) if end else None for end in match.groups())
        if first is None:
            if last and not size:  # it can be satisfied, but no Content-Range can say so
                return None
            found.append(range(max(0, size - (last or 0)), size))
        elif last is None or last >= first:
            found.append(range(size)[first : None if last is None else last + 1])
        else:
            return None
    return None if sum(map(len, found)) > size else list(filter(None, found))


def _is_same(condition: str, current: Validators) -> bool:
    """A file may change again within the second of its date, so until then that is weak."""
    if condition == current.tag or current.modified is None:
        return condition == current.tag
    return _seconds(condition) == current.modified and current.modified + 1 <= time.time()


def _is_later(modified: int | None, date: str | None) -> bool | None:
    """None unless there are two dates to compare."""
    given = _seconds(date) if date else None
    return None if modified is None or given is None else modified > given


def _seconds(date: str) -> int | None:
    with suppress(ValueError, OverflowError, IndexError):
        if parsed := parsedate_tz(date):
            return timegm(parsed[:6]) - (parsed[9] or 0)
    return None


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}
