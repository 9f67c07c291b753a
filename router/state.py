"""What a router knows: its tables and its stores. Strategies see it through `view.py`."""

from collections import Counter
from collections.abc import Callable
from random import Random

from ndnweave.router.consumer import Consumer
from ndnweave.router.guard import Guard
from ndnweave.router.links.hedging import Hedging
from ndnweave.router.links.neighbours import Links
from ndnweave.router.links.spreading import Spreading
from ndnweave.router.store.admission import Admission
from ndnweave.router.store.baseline import BaselineStore
from ndnweave.router.store.content_store import ContentStore
from ndnweave.router.store.currency import Currency
from ndnweave.router.store.decoded import DecodedStore
from ndnweave.router.store.metadata import MetadataStore
from ndnweave.router.store.rows import RowStore
from ndnweave.router.store.share import ShareBuffer
from ndnweave.router.tables.choices import StrategyChoices
from ndnweave.router.tables.faces import FaceTable
from ndnweave.router.tables.fib import Fib
from ndnweave.router.tables.flows import FlowTable
from ndnweave.router.tables.routes import RouteTable

_MOST_COUNTED = 10_000
"""Contents in one period: ten times what a report has, so that it has the right ones."""


class State:
    """All of it. Only the router's own management may change whatever it likes."""

    def __init__(self, router: str, rng: Random, on_change: Callable[[], None]) -> None:
        """`on_change` is called when there is news for the controller."""
        self.router, self.rng, self._on_change = router, rng, on_change
        self.faces = FaceTable()
        self.links = Links(router, rng, self._on_link_change)
        self.fib = Fib(self.links.faces, on_change)
        self.choices = StrategyChoices(on_change)
        self.routes = RouteTable(router, on_change)
        self.flows = FlowTable(router)
        self.neighbours, self.symbols = self.links.faces, self.flows.by_prefix
        self.spreading = Spreading()
        self.hedging = Hedging(lambda cache: cache in self.routes.caches)
        self.store, self.cache, self.shared = ContentStore(), RowStore(), ShareBuffer()
        self.guard = Guard(self.faces, self.links, lambda now: now + self.cache.clock_offset)
        self.metadata = MetadataStore(self.cache)
        self.currency = Currency(rng, self.routes, self.cache)
        self.baseline: BaselineStore | None = None
        self.consumer = Consumer(rng, self.routes, self.cache, self.metadata)
        self.admission = Admission(self.cache, self.consumer.ask)
        stores = self.cache, self.admission, self.metadata
        self.decoded = DecodedStore(self.consumer, self.flows, *stores)
        self.requests: Counter[bytes] = Counter()
        """Fetches by local users, for each content."""

    def count_request(self, content: bytes) -> None:
        if content in self.requests or len(self.requests) < _MOST_COUNTED:
            self.requests[content] += 1

    def _on_link_change(self) -> None:
        self.fib.invalidate()
        self._on_change()
