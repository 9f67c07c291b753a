"""Other people's tools read from the coded caches of a real `three-caches`."""

import asyncio
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager

import psutil
import pytest

from ndnweave import fetch
from ndnweave.control.observer import observing
from ndnweave.control.url import BrokerUrl
from ndnweave.testbed.experiments.traffic import Traffic, cost_of

from rig import peers
from rig.brokers import program
from rig.folders import write
from rig.processes import Daemons, wait_for
from rig.scenarios import shrunk
from rig.site import start_gateway

SCENARIO, FILE = shrunk("three-caches", chunk=400_000), "/demo/f1"
REQUESTERS = [demand.router for demand in SCENARIO.demands]
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    daemons = Daemons(tmp_path_factory.mktemp("stock"))
    try:
        testbed = daemons.testbed(SCENARIO)
        for router in REQUESTERS:
            copy = daemons.folder / "copy"
            asyncio.run(fetch(FILE, copy, router=testbed.uri(router)))
        testbed.plain = copy.read_bytes()
        wait_for(lambda: not any(status.shared_packets for status in statuses(testbed).values()))
        yield testbed
    finally:
        daemons.stop()


def statuses(testbed):
    async def poll():
        async with observing(BrokerUrl.parse(testbed.info["broker"]["url"])) as observer:
            return await observer.poll(60, list(testbed.info["routers"]))

    return asyncio.run(poll())


@contextmanager
def measured(testbed):
    before, found = statuses(testbed), []
    yield found
    found.append(Traffic(before, statuses(testbed)))


def get(url, **headers):
    try:
        with _OPENER.open(urllib.request.Request(url, headers=headers), timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, b""


@pytest.mark.parametrize("tool", ["ndnget", "pyndntools"])
def test_a_stock_consumer_at_each_requester_costs_what_the_plan_says(testbed, daemons, tool):
    def start(router):
        copy, env = daemons.folder / router, peers.environment(daemons.folder, testbed.uri(router))
        if tool == "ndnget":  # a retransmission on a busy machine would cross the links again
            script = 'exec "$0" -q --min-rto 3000 "$1" > "$2"'
            return daemons.spawn(["sh", "-c", script, program(tool), FILE, copy], env=env)
        command = f"{sys.prefix}/bin/{tool}", "fetch-rdrcontent", FILE, "-o", copy
        return daemons.spawn(command, env=env)

    with measured(testbed) as found:
        assert [process.wait(60) for process in list(map(start, REQUESTERS))] == [0, 0, 0]
    assert all((daemons.folder / router).read_bytes() == testbed.plain for router in REQUESTERS)
    (traffic,) = found
    assert cost_of(traffic.payload, SCENARIO.link_costs()) == pytest.approx(6 * 0.4)
    assert (traffic.origin_bytes, max(traffic.by_kind["manifests"].values()) < 10_000) == (0, True)


def test_the_gateway_from_caches_then_without_a_controller_and_without_a_path(testbed, daemons):
    url = start_gateway(daemons, testbed.uri("v1"), "--trust", testbed.info["trust"]).url
    with measured(testbed) as found:
        assert get(url + FILE, Range="bytes=31999-32000") == (206, testbed.plain[31_999:32_001])
    into_v1 = sum(size for (_, to), size in found[0].payload.items() if to == "v1")
    assert (into_v1, found[0].origin_bytes) == (2 * 16_000, 0)
    assert get(f"{url}/demo/none")[0] == 404

    servers = testbed.info["servers"]
    for server in servers:
        write(testbed.out / "servers" / server["router"], {"late/file": b"late"})
    wait_for(lambda: get(f"{url}/late/file") == (200, b"late"))
    for name in ("controller", "broker"):
        psutil.Process(testbed.info[name]["pid"]).kill()
    for server in servers:
        write(testbed.out / "servers" / server["router"], {"later/file": b"later"})
    wait_for(lambda: get(f"{url}/later/file") == (200, b"later"))
    for server in servers:
        psutil.Process(server["pid"]).kill()
    wait_for(lambda: get(f"{url}/late/file")[0] == 503)
