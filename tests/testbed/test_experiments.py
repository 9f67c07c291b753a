"""`testbed compare`, emulated links, outages, reports and the live view, as real processes."""

import csv
import json
import os
import signal
import urllib.request
from urllib.error import HTTPError

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from rig.browser import opened
from rig.cases import saved
from rig.processes import accepts, free_port, ndnweave, wait_for
from rig.scenarios import line

HOSTILE = "=1+1<img src=x onerror=alert(1)>"


def catalogue():
    return {
        "router": [{"name": HOSTILE, "cache": "64kB"}, {"name": "origin"}],
        "link": [{"ends": [HOSTILE, "origin"], "cost": 2}],
        "catalogue": {"count": 8, "size": "32kB", "servers": ["origin"]},
        "demand": {"zipf": 1.2, "routers": [HOSTILE]},
    }


@pytest.mark.exhaustive
def test_a_comparison_and_its_report(tmp_path):
    out = tmp_path / "out"
    # Slowly, since requests that a busy machine bunches together are aggregated and cost less.
    options = "--out=out", "--requests=80", "--warm-up=40", "--rate=20"
    done = ndnweave("testbed", "compare", saved(tmp_path, catalogue()), *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads((out / "compare.json").read_text())
    strategies = summary["strategies"]
    costs = {name: row["cost_per_request"] for name, row in strategies.items()}
    assert list(costs) == ["none", "lce", "lcd", "whole", "shared", "independent", "adaptive"]
    assert 0 < costs["independent"] < costs["lce"] < costs["none"] <= 2 * 0.032
    for name, row in strategies.items():
        (run,) = row["runs"]
        assert (row["requests"], row["failed"]) == (80, 0)
        assert run["cached_bytes"][HOSTILE] <= 64_000
        saving = row["hit_ratio"] + row["aggregated_ratio"]
        assert saving == pytest.approx(1 - costs[name] / 0.064, abs=1e-6)
        assert sum(point["requests"] for point in run["series"]) == 80
        on_links = [account["bytes"] for kind, account in run["accounts"].items() if kind != "mqtt"]
        assert sum(on_links) == sum(link["wire_bytes"] for link in run["links"])
        assert run["warm_up"]["accounts"]["mqtt"]["bytes"] > 0
    assert (strategies["none"]["hit_ratio"]) == 0
    planned = strategies["independent"]
    assert planned["fill_cost"] == 2 * 0.064
    assert planned["pays_off_over_none"] in (3, 4)
    with (out / "compare.csv").open() as file:
        assert {
            row["strategy"]: float(row["cost_per_request"]) for row in csv.DictReader(file)
        } == costs
    with opened((out / "report.html").as_uri()) as page:
        expect(page.locator("#strategies tr")).to_have_count(8)
        expect(page.locator("details[open] svg")).to_contain_text(HOSTILE[:20])
        expect(page.locator("img")).to_have_count(0)


@pytest.mark.exhaustive
def test_repeats_give_intervals_and_an_interruption_keeps_what_finished(daemons, tmp_path):
    options = "--strategies=lce,none", "--requests=30", "--warm-up=0", "--repeats=9"
    process = daemons.start(
        "testbed", "compare", saved(tmp_path, catalogue()), "--out", tmp_path, *options
    )
    wait_for((tmp_path / "runs/none-2").exists, 120)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 1
    summary = json.loads((tmp_path / "compare.json").read_text())
    assert (summary["complete"], len(summary["strategies"]["lce"]["runs"]) >= 2) == (False, True)
    assert summary["strategies"]["lce"]["seconds_p50_ci95"] > 0
    assert "had not finished" in (tmp_path / "report.html").read_text()

    # The earlier results move aside, and a run in which nothing arrives is no result.
    doomed = saved(tmp_path, catalogue() | {"outage": [{"router": HOSTILE, "at": "0s"}]})
    done = ndnweave("testbed", "compare", doomed, "--out", tmp_path, *options[:-1], "--requests=2")
    assert (done.returncode, "every request failed" in done.stderr) == (1, True), done.stderr
    assert json.loads((tmp_path / "earlier-1/compare.json").read_text()) == summary
    assert not (tmp_path / "compare.json").exists()


@pytest.mark.exhaustive
def test_files_arrive_over_slow_lossy_links_and_the_report_keeps_names_as_text(tmp_path):
    # Of the 500 packets that count, some are all but certain to be lost.
    tables = line(HOSTILE, "middle", "origin", size=2_000_000, caches={"middle": 10**6}).to_json()
    tables["emulate"] = {"delay": "20ms", "loss": "2%"}
    tables["link"][0]["bandwidth"] = "16Mbps"
    done = ndnweave("testbed", "run", saved(tmp_path, tables), "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["fetches"][0]["seconds"] > 1 + 4 * 0.04  # the link allows no less
    assert (report["measured_cost"], report["fill_cost"]) == pytest.approx((3, 1), rel=0.05)
    assert report["accounts"]["interests"]["bytes"] > 8000  # with what the links sent again
    assert f"'{HOSTILE}" in (tmp_path / "links.csv").read_text()
    with opened((tmp_path / "report.html").as_uri()) as page:
        expect(page.locator("#planned")).to_have_text("3")
        expect(page.locator("svg")).to_contain_text("measured")
        expect(page.locator("details table")).to_contain_text(HOSTILE)


@pytest.mark.exhaustive
def test_the_live_view_follows_traffic_and_outages(daemons):
    tables = line(HOSTILE, "middle", "origin", size=1_000_000, caches={HOSTILE: 500_000}).to_json()
    tables["outage"] = [
        {"router": "middle", "at": "0s", "until": "0.5s"},
        {"link": ["middle", "origin"], "at": "0s", "until": "2s"},
    ]
    testbed = daemons.testbed(tables)
    wait_for(lambda: "2 s: middle to origin returns" in testbed.process.log.read_text())
    assert "died" not in testbed.process.log.read_text()
    assert "to 'middle' is down" in (testbed.out / "logs/router-origin.log").read_text()
    middle = json.loads((testbed.out / "testbed.json").read_text())["routers"]["middle"]["pid"]
    with opened(testbed.info["view"]) as page:
        expect(page.locator("#contents")).to_contain_text(f"{HOSTILE}: 8")
        fetch = "fetch", "/file", "--router", testbed.uri(HOSTILE), "-o", os.devnull
        wait_for(
            lambda: (
                not ndnweave(*fetch).returncode and "0.50 of 0.50" in page.inner_text("#routers")
            )
        )
        expect(page.locator("#map text").first).to_have_text(HOSTILE)
        expect(page.locator("#links tbody tr").first.locator("td").last).not_to_have_text("0.00")
        os.kill(middle, signal.SIGKILL)
        expect(page.locator("#summary")).to_contain_text("2 of 3 routers alive")
    for request, code in (
        (urllib.request.Request(testbed.info["view"], b"", method="POST"), 405),
        (urllib.request.Request(testbed.info["view"], headers={"Host": "example.org"}), 403),
    ):
        with pytest.raises(HTTPError) as refusal:
            get(request)
        assert refusal.value.code == code


def get(request):
    return (
        urllib.request.build_opener(urllib.request.ProxyHandler({}))
        .open(request, timeout=30)
        .read()
    )


def test_prometheus_metrics(daemons, socket_path):
    router, controller, absent = free_port(), free_port(), f"mqtt://127.0.0.1:{free_port()}"
    daemons.start("router", "--name=r", f"--listen=unix://{socket_path}", "--metrics", router)
    daemons.start(
        "controller", "crossing", "--broker", absent, "--metrics", f"127.0.0.1:{controller}"
    )
    for port, name in (
        (router, "ndnweave_pending_interests"),
        (controller, "ndnweave_routers_alive"),
    ):
        wait_for(lambda port=port: accepts(port))
        families = text_string_to_metric_families(get(f"http://127.0.0.1:{port}/metrics").decode())
        assert {family.name: family.samples[0].value for family in families}[name] == 0
        assert get(f"http://127.0.0.1:{port}/health") == b"ok\n"
