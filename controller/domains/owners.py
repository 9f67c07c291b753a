"""Which domain has a router, and which plans a content."""

from zlib import crc32

from ndnweave.scenario.model import Scenario
from ndnweave.wire import names


class Owners:
    """Which domain has a router, and which plans a content: that of its first server. A file that
    the scenario does not list goes by a hash of its name, which outlasts servers."""

    def __init__(self, scenario: Scenario, domain: str | None) -> None:
        self.domain, self.domains = domain, scenario.domains
        self.of_router = {router.name: str(router.domain) for router in scenario.routers}
        self.own = {r.name: r.cache for r in scenario.routers if r.domain == domain}
        """This controller's routers, with their capacities."""
        contents = scenario.contents if domain else ()
        self._listed = {names.canonical(c.name): self.of_router[c.servers[0]] for c in contents}

    def of(self, content: str) -> str:
        listed = self._listed.get(content)
        return listed or self.domains[crc32(content.encode()) % len(self.domains)]

    def is_own(self, content: str) -> bool:
        return self.domain is None or self.of(content) == self.domain
