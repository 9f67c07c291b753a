"""The names that a server of a remote origin is to keep looking at, though nobody reads them."""

from ndnweave.controller.state.orphans import is_under
from ndnweave.controller.state.view import NetworkView
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

_MOST = 1_000
"""They are repeated in each presence. Past that, the folders above them stand for them."""


class Followed:
    """All, if the scenario protects all; and otherwise the scenario's contents and the pins."""

    def __init__(self, network: NetworkView) -> None:
        self._network, self._names = network, list[str]()
        self._basis: object = None
        self._scenario: Scenario | None = None

    def names(self) -> list[str]:
        network, scenario = self._network, self._network.scenario
        servers = network.contents.servers.values()
        prefixes = sorted({p for server in servers if server.on_demand for p in server.prefixes})
        basis = prefixes, set(network.pinned) if prefixes else None
        if basis != self._basis or scenario is not self._scenario:
            self._basis, self._scenario = basis, scenario
            self._names = prefixes and self._overlapping(prefixes)
        return self._names

    def _overlapping(self, prefixes: list[str]) -> list[str]:
        if (scenario := self._network.scenario).protect is not None:
            return prefixes
        wanted = {*self._network.pinned, *(names.canonical(c.name) for c in scenario.contents)}
        wanted = {n for n in wanted if any(is_under(n, p) or is_under(p, n) for p in prefixes)}
        while len(wanted) > _MOST:
            wanted = {name.rpartition("/")[0] or "/" for name in wanted}
        return sorted(wanted)
