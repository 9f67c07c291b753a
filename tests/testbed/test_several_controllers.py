"""Domains, a standby, a scenario file that changes, and a second router with one name."""

import asyncio
import io
import json
import os
import signal

import pytest

from ndnweave import fetch

from rig.cases import saved
from rig.processes import ndnweave, wait_for
from rig.scenarios import line
from rig.workloads import CASES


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

    def status():
        return json.loads(ndnweave("status", "--json", "--broker", broker).stdout)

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
    said = status()
    assert (said["scenario_error"], said["controllers"]["west"]["routers"]) == (
        None,
        ["edge", "new"],
    )

    assert twin.wait(30) == 2
    assert f"'edge' is in use by the router at {testbed.uri('edge')}" in twin.log.read_text()
    assert get(testbed.uri("edge")).repairs == 0
    assert "give --domain, one of east+/#, west" in ndnweave("controller", file).stderr
