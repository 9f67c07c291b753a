"""Orphans: contents whose servers are all gone. They stay in the catalogue a while."""

from collections.abc import Callable, Collection, Iterable, Iterator

SETTLE_SECONDS = 5.0
"""For which a server that is back must have had no news, before what it lacks goes."""


class Orphans:
    """When each content lost its last server, and when it may go."""

    def __init__(
        self, keep: float, is_protected: Callable[[str], bool], pins: Collection[str] = ()
    ) -> None:
        """`pins` are the names that are pinned at any router."""
        self.keep, self.is_protected, self._pins = keep, is_protected, pins
        self.since: dict[str, float] = {}
        """For each, oldest first."""
        self.roots: dict[str, None] = {}
        """The prefixes under which they are."""

    def add(self, name: str, prefixes: Iterable[str], now: float) -> bool:
        """`prefixes` are those of the servers that have gone. Says whether it is kept."""
        root = next((prefix for prefix in prefixes if is_under(name, prefix)), None)
        if not (self._stays(name) or (root and self.keep)):
            return False
        self.since.setdefault(name, now)
        self.roots[root or name] = None
        return True

    def has_any(self, prefixes: Collection[str]) -> bool:
        return any(is_under(name, prefix) for name in self.since for prefix in prefixes)

    def protects(self, prefixes: Collection[str]) -> bool:
        """Whether a protected one or a pin is under any of these."""
        if any(is_under(pin, p) or is_under(p, pin) for pin in self._pins for p in prefixes):
            return True
        under = (name for name in self.since if any(is_under(name, p) for p in prefixes))
        return any(map(self.is_protected, under))

    def expired(self, now: float) -> Iterator[str]:
        for name, since in self.since.items():
            if now - since < self.keep:
                return
            if not self._stays(name):
                yield name

    def deleted(self, lost: Collection[str], settled: Collection[str]) -> list[str]:
        """The unprotected ones that a server would have by now. `settled` has the prefixes of the
        servers that have sent all, and `lost` those of the ones that are gone or in an outage."""
        roots = [r for r in self.roots if r not in lost and any(is_under(r, p) for p in settled)]
        unprotected = (name for name in self.since if not self._stays(name))
        under = (name for name in unprotected if any(is_under(name, root) for root in roots))
        return [name for name in under if not any(is_under(name, p) for p in lost)] if roots else []

    def _stays(self, name: str) -> bool:
        return self.is_protected(name) or any(is_under(name, pin) for pin in self._pins)

    def prune(self) -> bool:
        """Forget the roots that have no orphan left, and say whether there were any."""
        before = self.roots
        self.roots = {r: None for r in before if any(is_under(name, r) for name in self.since)}
        return len(self.roots) < len(before)


def is_under(name: str, prefix: str) -> bool:
    return name == prefix or name.startswith(prefix.rstrip("/") + "/")
