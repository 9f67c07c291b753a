"""On-path strategies: which of the caches that a content passes keep a copy."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from math import isnan
from random import Random
from typing import NamedTuple


class Hop(NamedTuple):
    """A router on a content's path, as a caching strategy sees it."""

    name: str
    cache: int
    """The router's capacity in bytes, which may be 0."""
    centrality: float
    """The share of all shortest paths that pass through it (its betweenness)."""


class CachingStrategy(ABC):
    """Chooses which routers keep a copy of a content that passes."""

    @abstractmethod
    def chances(self, path: Sequence[Hop], holder: Hop) -> Sequence[float]:
        """For each router of `path`, the chance that it keeps a copy.

        `path` leads from the requester's router to the last one before `holder`, which has the
        content in its cache or at its server. It is asked for each request.
        """


class NoCaching(CachingStrategy):
    """No router keeps a copy."""

    def chances(self, path: Sequence[Hop], holder: Hop) -> Sequence[float]:
        return [0.0] * len(path)


class LeaveCopies(CachingStrategy):
    """Leave copy everywhere, NDN's default: every cache on the way back keeps one."""

    def __init__(self, chance: float = 1.0) -> None:
        self.first = self.later = _share("chance", chance)
        """The chance at the first cache below the holder, and at the others."""

    def chances(self, path: Sequence[Hop], holder: Hop) -> Sequence[float]:
        nearest = _caches(path)[-1:]
        return [self.first if hop in nearest else self.later for hop in path]


class LeaveCopyDown(LeaveCopies):
    """Leave copy down: only the first cache below the holder keeps one."""

    def __init__(self, chance: float = 1.0) -> None:
        self.first, self.later = _share("chance", chance), 0.0


class EdgeCaching(CachingStrategy):
    """Edge caching: only the cache nearest to the requester keeps a copy."""

    def chances(self, path: Sequence[Hop], holder: Hop) -> Sequence[float]:
        edge = _caches(path)[:1]
        return [hop in edge for hop in path]


class ProbCache(CachingStrategy):
    """ProbCache: a copy is likelier near the requester, and on a path with much room.

    By Psaras, Chai and Pavlou, in the form that Icarus has.
    """

    def __init__(self, window: float = 10) -> None:
        if not window > 0:
            raise ValueError(f"the window must be positive, not {window}")
        self._window = window

    def chances(self, path: Sequence[Hop], holder: Hop) -> Sequence[float]:
        whole = [*path, holder]
        count = len(_caches(whole))

        def chance(at: int) -> float:
            room = sum(near.cache for near in whole[: at + 2]) / (self._window * path[at].cache)
            return float(room * (len(_caches(path[at:])) / count) ** count)

        return [chance(at) if hop.cache else 0.0 for at, hop in enumerate(path)]


class CacheLessForMore(CachingStrategy):
    """Cache less for more: only the most central cache on the way back keeps a copy.

    By Chai, He, Psaras and Pavlou. Of equals, it is the one nearest to the requester.
    """

    def chances(self, path: Sequence[Hop], holder: Hop) -> Sequence[float]:
        chosen = max(_caches(path), key=lambda hop: hop.centrality, default=None)
        return [hop == chosen for hop in path]


STRATEGIES: dict[str, type[CachingStrategy]] = {
    "none": NoCaching,
    "lce": LeaveCopies,
    "lcd": LeaveCopyDown,
    "edge": EdgeCaching,
    "probcache": ProbCache,
    "cl4m": CacheLessForMore,
}


def is_static(strategy: CachingStrategy) -> bool:
    """Whether its chances are known to depend on the path alone."""
    return type(strategy) in STRATEGIES.values()


def chances_of(strategy: CachingStrategy, hops: Sequence[Hop]) -> list[float]:
    """For all of `hops` but the last, which is the holder. A router with no cache gets 0."""
    *path, holder = hops
    given, kind = strategy.chances(path, holder) if path else [], type(strategy).__name__
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise ValueError(f"{kind}.chances must return a list, not {given!r:.60}")
    if any(map(isnan, chances := list(map(float, given)))):
        raise ValueError(f"{kind} gave a chance that is not a number")
    if len(chances) != len(path):
        raise ValueError(f"{kind} gave {len(chances)} chances for a path of {len(path)} routers")
    return [c if hop.cache else 0.0 for hop, c in zip(path, chances, strict=True)]


class Coins:
    """A stream of random numbers for each path. Routers and the simulator, which take one for each
    chance between 0 and 1, then make the same choices for the same requests."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._streams: dict[tuple[str, ...], Random] = {}

    def toss(self, path: tuple[str, ...]) -> float:
        if path not in self._streams:
            self._streams[path] = Random(repr((self._seed, path)))
        return self._streams[path].random()


def _caches(path: Sequence[Hop]) -> list[Hop]:
    return [hop for hop in path if hop.cache]


def _share(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"the {name} must be from 0 to 1, not {value}")
    return value
