"""Retained messages with a large table, sent at the cost of what has changed.

The whole message is the base. Beside it, on `patch/` and its topic, the broker retains one patch:
all that differs from the base. So any subscriber has the latest message from those two alone, also
when their sender is gone.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import inf, isqrt
from typing import Any, Self
from zlib import crc32

from pydantic_core import to_json

from ndnweave.control.fields import KINDS, Count, Message, matches

PREFIX = "patch/"
FEW_ENTRIES = 100
"""A table of up to so many is always sent whole."""
LATE_SECONDS = 600.0
"""For which a whole message may be out of date, for programs that read nothing else."""


class Tabular(Message):
    """A retained message whose bulk is a table."""

    @abstractmethod
    def entries(self) -> Mapping[str, Any]: ...

    @abstractmethod
    def with_entries(self, entries: dict[str, Any]) -> Self: ...


class Patch(Message):
    """What differs between a message and its base."""

    of: str
    """The base's topic."""
    base: Count
    """The CRC-32 of its payload."""
    removed: list[str]
    message: dict[str, Any]
    """With only the entries that are new or changed."""

    @property
    def topic(self) -> str:
        return PREFIX + self.of

    def applied_to(self, base: Tabular) -> Tabular:
        changed, entries = base.model_validate_json(to_json(self.message)), dict(base.entries())
        for key in self.removed:
            entries.pop(key, None)
        return changed.with_entries(entries | dict(changed.entries()))


def with_patches(topics: Iterable[str]) -> list[str]:
    """Topics or filters, and those of their patches."""
    tabular = [kind.TOPIC for kind in KINDS if issubclass(kind, Tabular)]
    listed = list(topics)
    return listed + [PREFIX + t for t in listed if any(matches(kind, t) for kind in tabular)]


@dataclass
class _Base:
    """A whole message that has been sent."""

    entries: Mapping[str, Any]
    checksum: int
    latest: Tabular | None = None
    """The message that its patch gives."""
    due: float = inf


class PatchSender:
    """Turns each tabular message into a patch, or into a new base."""

    def __init__(self) -> None:
        self._bases: dict[str, _Base] = {}

    def messages(self, message: Tabular, *, whole: bool) -> Iterator[Message]:
        """A patch grows with each change. A new base at the square root keeps the sum least."""
        entries, base = message.entries(), self._bases.pop(message.topic, None)
        if len(entries) <= FEW_ENTRIES:
            yield message
            return
        removed, changed = [], {}
        if base and not whole:
            before = base.entries
            removed = [key for key in before if key not in entries]
            pairs = ((key, entry, before.get(key)) for key, entry in entries.items())
            changed = {key: new for key, new, old in pairs if new is not old and new != old}
            base.latest = message
        if not base or whole or len(removed) + len(changed) > 2 * isqrt(len(entries)):
            base, removed, changed = _Base(entries, crc32(message.payload())), [], {}
            yield message
        self._bases[message.topic] = base
        fields = message.with_entries(changed).model_dump(mode="json")
        yield Patch(of=message.topic, base=base.checksum, removed=removed, message=fields)

    def overdue(self, now: float) -> list[Tabular]:
        """The messages to send whole again."""
        for base in self._bases.values():
            base.due = min(base.due, now + LATE_SECONDS) if base.latest else inf
        return [base.latest for base in self._bases.values() if base.latest and now >= base.due]


class PatchReceiver:
    """Keeps the last base and the last patch of each topic, which may come in either order."""

    def __init__(self) -> None:
        self._bases: dict[str, tuple[Tabular, int]] = {}
        self._patches: dict[str, Patch] = {}

    def take(self, message: Tabular | Patch, payload: bytes) -> Tabular | None:
        """The message that the two now give, if that is news."""
        if isinstance(message, Patch):
            topic, self._patches[message.of] = message.of, message
        else:
            topic, self._bases[message.topic] = message.topic, (message, crc32(payload))
        (base, checksum), patch = self._bases.get(topic, (None, -1)), self._patches.get(topic)
        if base and patch and patch.base == checksum:
            return patch.applied_to(base)
        return message if isinstance(message, Tabular) else None
