"""Domains, a standby, a scenario file that changes, and a second router with one name."""

import asyncio
import io
import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import cycle, islice

import pytest

from ndnweave import fetch

from rig.cases import saved
from rig.processes import ndnweave, wait_for
from rig.scenarios import line
from rig.workloads import CASES


def ring():
    """Six routers in three domains, each of which serves two contents."""
    return {
        "router": [{"name": f"r{n}", "cache": 200_000, "domain": f"d{n // 2}"} for n in range(6)],
        "link": [{"ends": [f"r{n}", f"r{(n + 1) % 6}"]} for n in range(6)],
        "content": [
            {"name": f"/f{n}", "size": 200_000, "servers": [f"r{n // 2 * 2}"]} for n in range(6)
        ],
        "demand": [
            {"router": f"r{at}", "content": f"/f{n}", "rate": 1 + (at + n) % 3}
            for at in range(6)
            for n in range(6)
        ],
    }


def status_of(testbed):
    return json.loads(
        ndnweave("status", "--json", "--broker", testbed.info["broker"]["url"]).stdout
    )


@contextmanager
def under_load(testbed):
    """Every router fetches every content, again and again. None may fail."""
    demands, stop = ring()["demand"], threading.Event()

    def load():
        for count, demand in enumerate(islice(cycle(demands), 100_000)):
            asyncio.run(
                fetch(demand["content"], io.BytesIO(), router=testbed.uri(demand["router"]))
            )
            if stop.is_set() and count > len(demands):
                return

    with ThreadPoolExecutor() as pool:
        running = pool.submit(load)
        try:
            yield
        finally:
            stop.set()
        running.result()


@pytest.mark.exhaustive
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_controller_fails_under_load_with_a_standby_and_without(daemons, how):
    testbed = daemons.testbed(ring(), "--objective=independent")
    first, alone = (testbed.info["controllers"][domain] for domain in ("d0", "d1"))
    standby = daemons.spawn(first["command"])
    wait_for(lambda: "waiting as its standby" in standby.log.read_text())

    def cached():
        return {name: said["cached"] for name, said in status_of(testbed)["routers"].items()}

    with under_load(testbed):
        pass
    before, plan = cached(), status_of(testbed)["plan"]
    try:
        with under_load(testbed):
            os.kill(first["pid"], how)
            wait_for(lambda: "is in force" in standby.log.read_text())
            assert (cached(), status_of(testbed)["plan"]) == (before, plan)
            os.kill(alone["pid"], how)
            wait_for(lambda: not status_of(testbed)["controllers"]["d1"]["alive"])
        assert any(before.values())
        assert cached() == before
    finally:
        for child in (first, alone) if how == signal.SIGSTOP else ():
            os.kill(child["pid"], signal.SIGKILL)


@pytest.mark.exhaustive
def test_a_router_joins_a_cost_changes_and_a_router_leaves_under_load(daemons):
    testbed = daemons.testbed(ring(), "--objective=independent")
    file, broker = testbed.out / "testbed-scenario.json", testbed.info["broker"]["url"]

    def change(routers, cost):
        tables = ring()
        tables["router"] += routers
        tables["link"] += [
            {"ends": [r["name"], f"r{n}"], "cost": cost} for r in routers for n in range(6)
        ]
        before = status_of(testbed)["plan"]
        file.write_text(json.dumps(tables))
        wait_for(
            lambda: (
                (said := status_of(testbed))["plan"] != before
                and all(controller["ready"] for controller in said["controllers"].values())
            )
        )

    hub = {"name": "hub", "cache": 400_000, "domain": "d2"}
    with under_load(testbed):
        joined = daemons.start(
            "router", "--name=hub", "--listen=tcp://127.0.0.1:0", "--broker", broker
        )
        change([hub], 0.7)
        change([hub], 0.1)
        wait_for(lambda: status_of(testbed)["routers"]["hub"]["cached"])
        joined.terminate()
        change([], 0)


@pytest.mark.exhaustive
def test_on_geant_in_three_domains_measured_cost_equals_the_joint_plan(tmp_path):
    tables = json.loads((CASES / "geant-20.json").read_text()) | {"domains": 3}
    done = ndnweave("testbed", "run", saved(tmp_path, tables), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert report["measured_cost"] == pytest.approx(report["planned_cost"], rel=0.01)
    assert report["planned_cost"] <= 1.03 * 25.293312


@pytest.mark.exhaustive
def test_a_network_that_changes_while_it_runs(daemons):
    tables = line("edge", "origin", caches={"edge": 10**6}).to_json()
    for router, domain in zip(tables["router"], ("west", "east+/#"), strict=True):
        router["domain"] = domain
    testbed = daemons.testbed(tables)
    broker, west = testbed.info["broker"]["url"], testbed.info["controllers"]["west"]
    flags = "--listen=tcp://127.0.0.1:0", "--broker", broker

    def get(uri):
        return asyncio.run(fetch("/file", io.BytesIO(), router=uri))

    twin = daemons.start("router", "--name=edge", *flags)
    newcomer, standby = (
        daemons.start("router", "--name=new", *flags),
        daemons.spawn(west["command"]),
    )
    wait_for(lambda: "waiting as its standby" in standby.log.read_text())
    os.kill(west["pid"], signal.SIGKILL)
    wait_for(
        lambda: "in force" in standby.log.read_text() or "taking over" in standby.log.read_text()
    )
    get(testbed.uri("edge"))

    (file := testbed.out / "testbed-scenario.json").write_text("{")
    wait_for(lambda: "keeping the last good scenario" in standby.log.read_text())
    tables["router"].append({"name": "new", "domain": "west"})
    tables["link"].append({"ends": ["new", "origin"]})
    file.write_text(json.dumps(tables))
    wait_for(lambda: "the link to 'origin' is up" in newcomer.log.read_text())
    get(newcomer.log.read_text().split("listens on ")[1].split()[0])
    said = status_of(testbed)
    assert (said["scenario_error"], said["controllers"]["west"]["routers"]) == (
        None,
        ["edge", "new"],
    )

    assert twin.wait(30) == 2
    assert f"'edge' is in use by the router at {testbed.uri('edge')}" in twin.log.read_text()
    assert get(testbed.uri("edge")).repairs == 0
    assert "give --domain, one of east+/#, west" in ndnweave("controller", file).stderr
