"""A read as the gateway makes it, with the client's own coroutines on the simulated clock."""

import io
import types
from contextlib import closing, suppress

from ndnweave.client.connection import Reader
from ndnweave.client.folders.listing import explain
from ndnweave.client.gateway.spans import Span
from ndnweave.client.output import FileSink
from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Fetcher
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.queries import Absent
from ndnweave.wire import names

from rig.wires import join


class PlaceSink(FileSink):
    """Takes from the cache's own files too, as a gateway does."""

    takes_places, places = True, 0

    def write_from(self, place):
        with suppress(OSError), closing(Span(place)) as span:
            self.write(span.read())
            self.places += 1
            return True
        return False


class Read(Reader):
    """Its `outcome` is `Absent` where a gateway would answer 404."""

    def __init__(self, network, router, name, on_end):
        fetcher = Fetcher(network.rng, network.clock.wake_at)
        parts = {"fetcher": fetcher, "manifests": Manifests(None), "timeout": 3, "limit": None}
        super().__init__(types.SimpleNamespace(**parts))
        self.name, self.output, self.outcome = name, io.BytesIO(), None
        self._network, self._router, self._on_end, self._face = network, router, on_end, None
        self._sink = PlaceSink(self.output, lambda written, size: None, rewind=True)
        self._tick(network.clock.now)
        network.clock.every(0.05, self._tick, lambda: self.outcome is None)
        self._coroutine = self._read(names.parse(name))
        self._advance(None)

    @property
    def is_hit(self):
        return self._sink.is_current

    @types.coroutine
    def run(self, steps):
        if isinstance(outcome := (yield steps), Failure):
            raise outcome
        return outcome

    async def _read(self, content):
        try:
            return await self.fetch(content, self._sink, patience=0, may_hit=True)
        except Absent as error:
            return await explain(self, content, error)

    def _advance(self, outcome):
        clock = self._network.clock
        try:
            steps = self._coroutine.send(outcome)
        except (StopIteration, Failure) as end:
            self.outcome = end if isinstance(end, Failure) else end.value
            self._face and self._face.close()
            self._on_end(self)
        else:
            self._fetcher.start(
                steps, clock.now, lambda got: clock.after(0, lambda: self._advance(got))
            )

    def _tick(self, now):
        network = self._network
        if self._router in network.routers and not (self._face and self._face.up):
            ends = self._fetcher, network.routers[self._router]
            self._face, _ = join(network.clock, *ends, network.local_weather)
        self._fetcher.tick(now)
