"""One fetcher, with several jobs on one face."""

import io
from random import Random

import pytest

from ndnweave.client.output import FileSink
from ndnweave.retrieval.download import download
from ndnweave.retrieval.fetcher import Fetcher
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.queries import Absent
from ndnweave.retrieval.task import FetchOptions, PathState
from ndnweave.wire import names

from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line
from rig.wires import join


class Readers:
    def __init__(self):
        self.network = network = MemoryNetwork(line("edge", "origin", size=2_000_000, chunks=1))
        clock, network.weather.delay = network.clock, 0.01
        self.fetcher = Fetcher(Random(0), clock.wake_at)
        self.manifests, self.outputs, self.outcomes = Manifests(), [], []
        self.face, _ = join(clock, self.fetcher, network.routers["edge"], network.local_weather)
        clock.every(0.05, self.fetcher.tick)

    def begin(self, name="/file", **options):
        self.outputs.append(output := io.BytesIO())
        sink, path = FileSink(output, None, rewind=True), FetchOptions(PathState(), 10)
        steps = download(self.fetcher, self.manifests, path, names.parse(name), sink, **options)
        return self.fetcher.start(steps, self.network.clock.now, self.outcomes.append)

    def wait(self, count):
        self.network.clock.until(lambda: len(self.outcomes) == count)
        return [output.getvalue() for output in self.outputs]


@pytest.fixture
def readers():
    return Readers()


@pytest.mark.parametrize("loss", [0, 0.05])
def test_readers_of_one_name_each_get_all_of_it(readers, loss):
    readers.network.weather.loss = loss
    for _ in range(5):
        readers.begin()
        readers.network.clock.run(0.004)
    assert readers.wait(5) == [readers.network.files["/file"].data] * 5
    readers.network.clock.run(5)
    assert (readers.fetcher.tasks, readers.fetcher.pipeline.pending) == ({}, {})


@pytest.mark.parametrize("after", [0, 0.01, 0.03, 0.08])
def test_a_reader_that_leaves_takes_nothing_from_another(readers, after):
    first, _ = readers.begin(), readers.begin()
    readers.network.clock.run(after)
    readers.fetcher.cancel(first)
    assert readers.wait(1)[1] == readers.network.files["/file"].data
    assert readers.outcomes[0].seconds < 1


def test_one_nack_reaches_every_reader_at_once(readers):
    for _ in range(3):
        readers.begin("/nothing", patience=0)
    readers.network.clock.run(0.05)
    assert list(map(type, readers.outcomes)) == [Absent] * 3


@pytest.mark.parametrize("after", [0.025, 0.08])
def test_all_readers_start_again_when_the_version_is_replaced(readers, after):
    network = readers.network
    for _ in range(3):
        readers.begin()
    network.clock.run(after)
    network.files["/file"] = MemoryFile(Random(1).randbytes(3_000_000), 1, modified=1)
    network.offer("origin", network.files)
    assert readers.wait(3) == [network.files["/file"].data] * 3
