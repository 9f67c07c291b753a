"""The fewest prefixes that say, by longest match, which servers have each content."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

MOST_EXCEPTIONS, _LEAST_EXCEPTIONS, _AT_ALL_ROUTERS = 2_000, 256, 100_000
"""Every router is told the exceptions once. Past that, routers ask, and are sent all the routes
that pass through them again for each new name."""

Holders = tuple[str, ...]
"""The servers that have the latest version of a content."""


class Cover(NamedTuple):
    """The servers that a prefix leads to."""

    holders: Holders
    ask: bool = False
    """Whether the names below differ, so that routers must ask about each."""


class NameTree:
    """Who has each content, by folder. Names are URIs, and the root is the empty text."""

    def __init__(self) -> None:
        self.holders: dict[str, Holders] = {}
        self._folders: dict[str, dict[Holders, dict[str, int]]] = {}
        """For each folder and set of holders, how many such contents lie at or under each child."""

    def set(self, name: str, holders: Holders) -> bool:
        """With no holders, the name goes. Returns whether that is a change."""
        before = self.holders.get(name, ())
        if before == holders:
            return False
        for folder, child in _steps(name):
            groups = self._folders.setdefault(folder, {})
            if holders:
                children = groups.setdefault(holders, {})
                children[child] = children.get(child, 0) + 1
            if before:
                groups[before][child] -= 1
                if not groups[before][child]:
                    del groups[before][child]
                    if not groups[before]:
                        del groups[before]
            if not groups:
                del self._folders[folder]
        if holders:
            self.holders[name] = holders
        else:
            del self.holders[name]
        return True

    def cover(
        self, roots: Mapping[str, Holders], claimed: Collection[str], routers: int = 1
    ) -> dict[str, Cover]:
        """A folder goes to the holders of most of its children, and the others are exceptions.

        `roots` are the servers' own prefixes, above which no name is a content's. `claimed` are
        those of applications. Where one has contents below it, each name could be either's.
        """
        marked: dict[str, dict[str, None]] = {}
        for prefix in (*roots, *claimed):
            for folder, child in _steps(prefix):
                marked.setdefault(folder, {})[child] = None
        table, room = {}, min(MOST_EXCEPTIONS, max(_LEAST_EXCEPTIONS, _AT_ALL_ROUTERS // routers))
        waiting: deque[tuple[str, Cover | None]] = deque([("", None)])
        while waiting:
            path, inherited = waiting.popleft()
            groups, own = self._folders.get(path, {}), self.holders.get(path, ())
            everyone = Cover(tuple(sorted(set(own).union(*groups))) or roots.get(path, ()), True)
            is_shared = path in claimed and bool(groups or own or path in roots)
            if is_shared or (own and groups):
                cover: Cover | None = everyone
            elif own:
                cover = Cover(own)
            elif groups and (inherited or path in roots):
                cover = Cover(max(groups, key=lambda holders: (len(groups[holders]), holders)))
            else:
                cover = Cover(roots[path]) if path in roots else inherited
            others = [below for holders, below in groups.items() if Cover(holders) != cover]
            if sum(map(len, others)) > room:
                cover, others = everyone, []
            exceptions = dict.fromkeys(sorted(set[str]().union(*others)))
            room -= len(exceptions)
            if cover and (cover != inherited or is_shared):
                table[path or "/"] = cover
            waiting += ((child, cover) for child in exceptions | marked.get(path, {}))
        return table


def _steps(name: str) -> Iterator[tuple[str, str]]:
    """Each folder above a name, with its child that leads there."""
    while name:
        folder = name.rpartition("/")[0]
        yield folder, name
        name = folder
