"""What a router knows: the tables and caches that its strategies and its management share."""

from collections import Counter
from collections.abc import Callable
from random import Random

from ndnweave.router.caches.coded import CodedCache
from ndnweave.router.caches.descriptions import Descriptions
from ndnweave.router.caches.on_path import OnPathCache
from ndnweave.router.caches.passing import Passing
from ndnweave.router.caches.share import ShareBuffer
from ndnweave.router.links.neighbours import Links
from ndnweave.router.links.spreading import Spreading
from ndnweave.router.tables.choices import StrategyChoices
from ndnweave.router.tables.faces import FaceTable
from ndnweave.router.tables.fib import Fib
from ndnweave.router.tables.flows import FlowTable
from ndnweave.router.tables.routes import RouteTable
from ndnweave.router.tables.store import ContentStore


class State:
    def __init__(self, router: str, rng: Random, on_change: Callable[[], None]) -> None:
        """`on_change` is called when there is news for the controller."""
        self.router = router
        self.rng = rng
        self._on_change = on_change
        self.faces = FaceTable()
        self.links = Links(router, rng, self._on_link_change)
        self.fib = Fib(self.links.faces, on_change)
        self.choices = StrategyChoices(on_change)
        self.routes = RouteTable(router, on_change)
        self.flows = FlowTable(router)
        self.store = ContentStore()
        self.descriptions = Descriptions()
        self.cache = CodedCache(self.descriptions.forget)
        self.passing = Passing(self.cache)
        self.spreading = Spreading()
        self.shared = ShareBuffer()
        self.on_path: OnPathCache | None = None
        self.hit_bytes = 0
        """Symbol payload that its caches gave."""
        self.on_corrupt: Callable[[bytes, int], None] = lambda stem, generation: None
        """Is told of a wrong symbol, or by a versioned name of a generation that had one."""
        self.requests: Counter[bytes] = Counter()
        """Fetches by local users, for each content."""

    def _on_link_change(self) -> None:
        self.fib.invalidate()
        self._on_change()
