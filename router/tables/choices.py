"""The strategy choice table: which forwarding strategy each prefix has."""

from collections.abc import Callable

from ndnweave.router.tables.prefixes import PrefixIndex
from ndnweave.wire import names

DEFAULT = "best-route"
MAX_CHOICES = 1_000
"""Each presence lists them."""


class StrategyChoices:
    """A choice made at this router stands above the network's for the same prefix."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._remote: dict[bytes, str] = {}
        self._index = PrefixIndex()
        self.local: dict[bytes, str] = {}
        self.effective: dict[bytes, str] = {}
        self.changed = False
        """Since the forwarder last looked."""

    @property
    def advertised(self) -> dict[bytes, str]:
        return {p: name for p, name in self.local.items() if not p.startswith(names.SCOPES)}

    def choose(self, prefix: bytes, strategy: str | None) -> None:
        """None withdraws the choice."""
        if strategy:
            self.local[prefix] = strategy
        elif self.local.pop(prefix, None):
            self._remote.pop(prefix, None)  # its echo; the controller will say if others chose it
        self._merge()
        self._on_change()

    def set_remote(self, choices: dict[bytes, str]) -> None:
        if choices != self._remote:
            self._remote = choices
            self._merge()

    def lookup(self, name: bytes) -> str:
        prefixes = self._index.along(name)
        return self.effective[prefixes[0]] if prefixes else DEFAULT

    def _merge(self) -> None:
        self.effective, self.changed = self._remote | self.local, True
        self._index = PrefixIndex(self.effective)
