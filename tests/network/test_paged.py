"""Paged manifests in caches, in memory. The fault simulator has them under accidents."""

from random import Random

import pytest

from ndnweave.retrieval.download import Fetched
from ndnweave.trust import keys
from ndnweave.trust.anchor import load_anchor
from ndnweave.wire import names
from ndnweave.wire.manifest import page_name

from rig.memory import MemoryFile, MemoryNetwork
from rig.paged import Paged
from rig.scenarios import line
from rig.stock import consume

PLAIN = Random(0).randbytes(6_000_000)


def network_of(cache=10**7, max_age=30, plain=PLAIN, **options):
    scenario = line("edge", "core", "origin", caches={"edge": cache, "core": cache}, demand=False)
    network = MemoryNetwork(scenario, **options)
    network.files["/file"] = Paged(MemoryFile(plain), max_age)
    network.offer("origin", network.files)
    network.clock.run(3)
    return network


def read(network, router="edge", **options):
    client = network.begin(router, "/file", may_hit=True, **options)
    network.clock.until(lambda: client.outcome)
    return client


def test_a_hit_stays_local_until_its_greatest_age():
    network = network_of()
    read(network)
    link = network.routers["edge"].tables.links.faces["core"].counters
    before = link.in_bytes
    hit = network.finish([read(network)])[0]
    assert (hit.sink.is_current, link.in_bytes - before < 500) == (True, True)
    network.clock.run(30)
    late = network.finish([read(network)])[0]
    assert (late.sink.is_current, late.sink.cached) == (False, "all")


def test_pages_outlive_the_server_and_a_restart_and_come_from_another_cache(tmp_path):
    network = network_of(disks=tmp_path)
    read(network, "core")
    network.kill_server("origin")
    network.kill_router("core", is_clean=True)
    network.start_router("core")
    network.clock.run(5)
    assert network.finish([read(network)])[0].outcome.last_known


def test_pages_go_with_their_extents():
    network = network_of(cache=5_000_000, plain=PLAIN * 4)
    network.finish([read(network)])
    cache = network.cache("edge")
    assert 0 < cache.database.one("SELECT count(*) FROM pages WHERE number >= 0") <= 8
    network.offer("origin", {})
    network.clock.run(3)
    assert (cache.database.one("SELECT count(*) FROM pages"), cache.database.totals.signed) == (
        0,
        0,
    )


@pytest.mark.parametrize("forged", [False, True])
def test_each_page_must_be_signed(tmp_path, forged):
    keys.generate("/p", tmp_path / "p.key")
    key, versioned = keys.Key.load(tmp_path / "p.key"), None

    def sign(data):
        return data if forged and page_name(versioned, 3) in data else key.sign(data)

    network = network_of(sign=sign)
    versioned = names.versioned(names.parse("/file"), network.files["/file"].manifest.version)
    for _ in ("cold", "from the cache"):
        client = read(network, is_trusted=load_anchor(tmp_path / "p.cert"))
        assert isinstance(client.outcome, Fetched) != forged
        assert len(client.output.getvalue()) <= (3_072_000 if forged else len(PLAIN))
        network.finish([read(network)])


def test_a_stock_consumer_gets_plain_segments():
    assert consume(network_of(plain=PLAIN[:1_100_000]), "/file", ["edge"], window=50).payload
