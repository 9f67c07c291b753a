"""A stock consumer of plain segments, in memory."""

from ndnweave.coding.layout import SYMBOL_BYTES
from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.wire import names

from rig.bench import NetworkBench


class Consumer:
    def __init__(self, network, router, name):
        self._bench, self._file = NetworkBench(network, router), network.files[name]
        self._versioned = names.uri(names.versioned(names.parse(name), self._file.manifest.version))
        self._face, self.got = self._bench.face(), {}
        self.count = -(-len(self._file.data) // SYMBOL_BYTES)

    def ask(self, *segments):
        for index in segments:
            self._bench.ask(self._face, f"{self._versioned}/seg={index}")

    def has(self, *segments):
        for data in self._face.take():
            self.got[int.from_bytes(names.split(data.name)[1])] = bytes(data.content)
        plain = self._file.data
        return all(self.got.get(i) == plain[i * SYMBOL_BYTES :][:SYMBOL_BYTES] for i in segments)


def consume(network, name, routers, window=7):
    """Returns the links' traffic."""
    before, consumers = network.statuses(), [Consumer(network, r, name) for r in routers]
    for first in range(0, consumers[0].count, window):
        segments = range(consumers[0].count)[first : first + window]
        for consumer in consumers:
            consumer.ask(*segments)
            network.clock.until(lambda c=consumer, s=segments: c.has(*s))
    return Traffic(before, network.statuses())
