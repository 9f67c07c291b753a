"""The live control loop as real processes, against both brokers."""

import asyncio
import hashlib
import io
import json
import os
import signal
import subprocess
from collections import Counter
from dataclasses import replace

import pytest

from ndnweave import Failure, fetch, load_scenario
from ndnweave.control import mqtt
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.messages import Report
from ndnweave.control.observer import observing
from ndnweave.control.url import BrokerUrl
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.testbed.experiments.traffic import Traffic, cost_of

from rig.brokers import program
from rig.processes import free_port, ndnweave, sha256_of, wait_for

EDGES, CACHES = ("v1", "v4", "v6"), ("v2", "v3", "v5")


class Periods(MqttEndpoint):
    """Counts the periods in which each router has reported requests."""

    def __init__(self):
        super().__init__([Report.TOPIC])
        self.busy = Counter()

    def on_connect(self, now):
        pass

    def on_message(self, message, now):
        self.busy[message.router] += bool(message.requests)


async def together(testbed, name):
    await asyncio.gather(*(fetch(name, io.BytesIO(), router=testbed.uri(at)) for at in EDGES))


async def test_a_cold_network_learns_and_follows_demand(daemons, broker):
    base = load_scenario("three-caches")
    scenario = replace(base, contents=(*base.contents, replace(base.contents[0], name="/demo/f2")))
    testbed = daemons.testbed(scenario, "--cold", "--period", "1", "--broker", broker.url)
    url, periods = BrokerUrl.parse(broker.url), Periods()
    counting = asyncio.create_task(mqtt.stay_connected(url, periods))

    def caches_hold(name):
        content = observer.placement and observer.placement.contents.get(name)
        return content and content.placement == dict.fromkeys(CACHES, 1)

    async with observing(url) as observer, asyncio.timeout(90):
        await observer.poll(30)
        assert observer.placement is None
        while not (caches_hold("/demo/f1") and observer.placement.cost == 6):
            await together(testbed, "/demo/f1")
        assert max(periods.busy.values()) <= 5
        await together(testbed, "/demo/f1")
        before = await observer.poll(30)
        await together(testbed, "/demo/f1")
        carried = Traffic(before, await observer.poll(30)).payload
        assert cost_of(carried, scenario.link_costs()) == pytest.approx(6, rel=0.01)

        while not caches_hold("/demo/f2"):
            await together(testbed, "/demo/f2")
        await together(testbed, "/demo/f2")
    counting.cancel()
    routers = broker.status()["routers"]
    assert [routers[name]["cached"] for name in CACHES] == [{"/demo/f2": 1}] * 3


SIZE = 32_000_000
DIAMOND = Scenario(
    "Half of the file comes from the cache, and half through transit from the near server.",
    tuple(
        Router(n, SIZE // 2 * (n == "cache")) for n in ("edge", "cache", "transit", "near", "far")
    ),
    (
        Link(("edge", "cache")),
        Link(("edge", "transit")),
        Link(("transit", "near")),
        Link(("cache", "near"), 3),
        Link(("edge", "far"), 9),
    ),
    (Content("/file", ("near", "far"), SIZE),),
    (Demand("edge", "/file"),),
)


class Victims:
    def __init__(self, daemons, broker):
        self.daemons, self.broker = daemons, broker
        self.testbed = daemons.testbed(DIAMOND, "--broker", broker.url)
        info = self.testbed.info
        self.children = info["routers"] | {"controller": info["controller"]}
        self.children |= {f"server at {server['router']}": server for server in info["servers"]}
        (file,) = (self.testbed.out / "contents").iterdir()
        self.digest = sha256_of(file)

    def kill(self, name):
        pid = self.broker.process.pid if name == "broker" else self.children[name]["pid"]
        os.kill(pid, signal.SIGKILL)

    def restart(self, name):
        if name == "broker":
            self.broker.process.wait()
            self.broker.start()
        else:
            self.children[name]["pid"] = self.daemons.spawn(self.children[name]["command"]).pid

    async def fetch(self, *doomed):
        """Kill in mid-fetch. With this timeout, a stall of 3 s fails the fetch."""
        doomed, output = list(doomed), io.BytesIO()

        def on_progress(written, size):
            while doomed and written > size // 8:
                self.kill(doomed.pop())

        uri = self.testbed.uri("edge")
        # With the data plane whole, nothing may be lost, so no retransmission is to make up for it.
        fetched = await fetch("/file", output, router=uri, timeout=3, progress=on_progress)
        assert hashlib.sha256(output.getvalue()).hexdigest() == self.digest
        return fetched

    async def until_whole(self, since):
        """Until the controller has said, later than `since`, that the best plan is in force."""
        async with observing(BrokerUrl.parse(self.broker.url)) as observer, asyncio.timeout(60):
            await observer.until(
                lambda: (
                    (heartbeat := observer.controller)
                    and heartbeat.ready
                    and (heartbeat.session, heartbeat.revision) > since
                    and observer.placement
                    and observer.placement.cost == 48
                )
            )
            return observer.controller.session, observer.controller.revision


@pytest.mark.exhaustive
async def test_sigkill_in_mid_fetch_and_restart(daemons, broker):
    victims = Victims(daemons, broker)
    since = await victims.until_whole((0, 0))
    assert (await victims.fetch()).repairs == 0
    for name in ("cache", "transit", "server at near", "controller", "broker"):
        fetched = await victims.fetch(name)
        assert (fetched.repairs > 0) == (name not in ("controller", "broker")), name
        victims.restart(name)
        since = await victims.until_whole(since)
    assert all(router["alive"] for router in broker.status()["routers"].values())

    assert (await victims.fetch("controller", "broker")).repairs == 0
    assert (await victims.fetch()).repairs == 0
    with pytest.raises(Failure, match="no path to a server is left"):
        await victims.fetch("server at near", "server at far")


def test_what_people_see(daemons, broker):
    testbed = daemons.testbed("three-caches", "--broker", broker.url)
    for router in ("v1", "v4"):
        ndnweave("fetch", "/demo/f1", "--router", testbed.uri(router), "-o", os.devnull)
    os.kill(testbed.info["routers"]["v6"]["pid"], signal.SIGSTOP)
    routers = broker.status()["routers"]
    os.kill(testbed.info["routers"]["v6"]["pid"], signal.SIGCONT)
    assert [name for name, router in routers.items() if not router["alive"]] == ["v6"]
    assert routers["v2"]["cached"] == {"/demo/f1": 1}
    quota = {"purpose": "plan", "allowed": 1, "pending": 0, "obtained": 125}
    flows = sorted(routers["v1"]["flows"]["/demo/f1"], key=lambda flow: flow["face"])
    assert flows == [{"face": "v2"} | quota, {"face": "v3"} | quota]
    table = [row.split() for row in ndnweave("status", "--broker", broker.url).stdout.splitlines()]
    assert ["v2", "/demo/f1", "s1", "fill", "1", "0", "125"] in table

    def subscribe(topic):
        command = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-C", "1"]
        return json.loads(subprocess.check_output([*command, "-t", topic], timeout=30))

    content = subscribe("ndnweave/plan")["contents"]["/demo/f1"]
    assert content["placement"] == dict.fromkeys(CACHES, 1)
    (flow,) = subscribe("ndnweave/routers/v2/plan")["flows"]
    assert flow["gevs"] == content["gevs"]["v2"]
    assert len(bytes.fromhex(flow["gevs"][0])) == 2


def test_files_come_change_and_go_with_no_restart(daemons):
    testbed = daemons.testbed("crossing")
    file = testbed.out / "servers/origin/note"

    def fetched():
        return ndnweave("fetch", "/note", "--router", testbed.uri("a"), "-o", "-")

    for text in ("first", "second"):
        file.write_text(text)
        wait_for(lambda text=text: fetched().stdout == text)
    file.unlink()
    wait_for(lambda: "unknown name" in fetched().stderr)


def test_status_names_an_absent_broker():
    url = f"mqtt://127.0.0.1:{free_port()}"
    done = ndnweave("status", "--broker", url, "--json")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith(f"ndnweave: no broker at {url}")


def test_the_embedded_broker_gives_up_on_a_frozen_server(daemons):
    testbed = daemons.testbed("three-caches")
    frozen = next(server["pid"] for server in testbed.info["servers"] if server["router"] == "s1")
    os.kill(frozen, signal.SIGSTOP)
    arguments = "/demo/f1", "--router", testbed.uri("v1"), "-o", os.devnull, "--timeout", 60
    assert ndnweave("fetch", *arguments).returncode == 0
    assert "is gone" in (testbed.out / "logs/controller.log").read_text()
