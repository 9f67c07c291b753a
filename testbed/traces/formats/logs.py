"""Access logs: Squid's native format, and the common and combined formats of nginx and Apache."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ndnweave.testbed.traces.blocks import TextBlock
from ndnweave.testbed.traces.formats.outcomes import served_reads
from ndnweave.testbed.traces.reading import Batch, Reading, counted, quoted

_MOST_JUNK = 0.05
"""Real logs have a few malformed lines. Many more suggest another format."""
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# IPv4, IPv6, or the first of a list of forwarded addresses.
_ADDRESS = re.compile(r"[\d.]+|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*|.*,")

Fields = Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Log:
    """A format of access log: the pattern of a line, and what makes requests of its fields."""

    title: str
    line: re.Pattern[str]
    """Its groups are the fields that `batch` takes."""
    batch: Callable[[Fields, Reading], Batch]
    unused: str


def read_log(blocks: Iterator[TextBlock], log: Log, reading: Reading) -> Iterator[Batch]:
    """Lines of another shape are skipped: one, or up to 5% of all."""
    reading.unit = "s"
    good, junk, first = 0, 0, (0, "")
    for block in blocks:
        found = log.line.findall(block.text)
        if len(found) < block.text.count("\n"):
            strays = [
                (number, text)
                for number, text in block.numbered()
                if text.strip() and not text.startswith("#") and not log.line.match(text)
            ]
            reading.remarks += ("\n" + block.text).count("\n#")
            if strays and not junk:
                first = strays[0]
            junk += len(strays)
        good += len(found)
        if found:
            yield log.batch(list(zip(*found, strict=True)), reading)
        elif not good and junk > 1000:
            break
    if junk > max(_MOST_JUNK * (good + junk), min(good, 1)):
        raise reading.error(
            first[0],
            f"{quoted(first[1])} is not a line of {log.title}; {junk:,} of {good + junk:,} "
            f"lines are not, and at most {_MOST_JUNK:.0%} may be skipped",
        )
    if junk:
        reading.note(f"skipped {counted(junk, 'malformed line')}, the first being line {first[0]}")
    reading.note(log.unused)


def _squid(fields: Fields, reading: Reading) -> Batch:
    times, clients, statuses, sizes, methods, urls = fields
    batch = Batch(urls, np.array(times, np.float64), _sizes(sizes), clients=clients)
    return served_reads(batch, methods, statuses, reading)


def _common(fields: Fields, reading: Reading) -> Batch:
    senders, minutes, seconds, zones, methods, urls, statuses, sizes = fields
    reading.dated = True
    times = np.fromiter(map(_minute, minutes, zones), np.float64, len(urls))
    hosts, clients = zip(*map(_host_and_client, senders), strict=True)
    contents = list(map(str.__add__, hosts, urls)) if any(hosts) else urls
    batch = Batch(contents, times + np.array(seconds, np.float64), _sizes(sizes), clients=clients)
    return served_reads(batch, methods, statuses, reading)


def _sizes(cells: Sequence[str]) -> NDArray[np.int64]:
    """An empty cell is 0."""
    return np.fromstring("0" + " 0".join(cells), np.int64, sep=" ")


@lru_cache(1 << 10)
def _minute(text: str, zone: str) -> float:
    """Unix time, from "04/Mar/2026:10:00" and "+0100". Month names do not follow the locale."""
    day, month, year, hour, minute = re.split("[/:]", text)
    start = datetime(int(year), _MONTHS.index(month) + 1, 1, int(hour), int(minute), tzinfo=UTC)
    ahead = int(zone[0] + "1") * (int(zone[1:3]) * 60 + int(zone[3:])) * 60 if zone else 0
    return start.timestamp() + (int(day) - 1) * 86_400 - ahead


@lru_cache(1 << 14)
def _host_and_client(text: str) -> tuple[str, str]:
    """From what precedes the date: the client, identity and user, perhaps after a virtual host."""
    words = text.split() or [""]
    if len(words) > 3 and not _ADDRESS.fullmatch(words[0]) and words[1] != "-":
        return words[0].removesuffix(":80").removesuffix(":443"), words[1].rstrip(",")
    return "", words[0].rstrip(",")


SQUID = Log(
    "Squid's native log",
    re.compile(
        r"^ *(\d{1,12}(?:\.\d+)?)[ \t]+-?\d+[ \t]+(\S+)[ \t]+[A-Z][\w:]*/(\d{1,3})[ \t]+(\d{1,18})"
        r"[ \t]+(\S+)[ \t]+([^\s\0]+)[ \t]",
        re.MULTILINE | re.ASCII,
    ),
    _squid,
    "ignored the log's durations, cache results, users, peers and content types",
)
COMMON = Log(
    "a common or combined access log",
    re.compile(
        rf"^(?!#)([^\[\n]*+)\[((?:0[1-9]|[12]\d|3[01])/(?:{'|'.join(_MONTHS)})/[12]\d\d\d"
        r":(?:[01]\d|2[0-3]):[0-5]\d):([0-6]\d(?:\.\d+)?)(?: ([+-]\d{4}))?\] +"
        # A request that is not HTTP leaves the method and the URL empty.
        r'"(?:([A-Za-z_-]++) ++([^\s\0]+(?: [^\s\0"]+)*?)(?: +HTTP/[\d.]++)? *|[^\n]*?)"'
        r" (\d{3}) (?:(\d{1,18})|-)(?!\S)",
        re.MULTILINE | re.ASCII,
    ),
    _common,
    "ignored the log's users and whatever follows the size, such as referrers and agents",
)
