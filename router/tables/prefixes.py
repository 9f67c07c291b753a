"""Finds which of many prefixes a name lies under."""

from collections import Counter
from collections.abc import Iterable

from ndnweave.wire import names

_FEW_LENGTHS = 16
"""With more different lengths, parsing the name is quicker than trying each."""


class PrefixIndex:
    """A prefix may be added several times, and stays until it has been removed as often."""

    def __init__(self, prefixes: Iterable[bytes] = ()) -> None:
        self._counts: dict[bytes, int] = {}
        self._lengths: Counter[int] = Counter()
        for prefix in prefixes:
            self.add(prefix)

    def add(self, prefix: bytes) -> None:
        self._counts[prefix] = self._counts.get(prefix, 0) + 1
        self._lengths[len(prefix)] += 1

    def remove(self, prefix: bytes) -> None:
        self._counts[prefix] -= 1
        if not self._counts[prefix]:
            del self._counts[prefix]
        self._lengths[len(prefix)] -= 1
        if not self._lengths[len(prefix)]:
            del self._lengths[len(prefix)]

    def along(self, name: bytes) -> list[bytes]:
        """The prefixes of a name that are here, longest first."""
        counts = self._counts
        if len(self._lengths) > _FEW_LENGTHS:
            return [prefix for prefix in names.prefixes(name) if prefix in counts]
        # Trying each length is quicker than parsing. Equal bytes are equal components.
        found = [name[:n] for n in self._lengths if n <= len(name) and name[:n] in counts]
        return sorted(found, reverse=True)
