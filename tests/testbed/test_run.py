"""`testbed run` and the demo, as real processes."""

import json
import re
from random import Random

import pytest

from rig.processes import free_port, ndnweave, sha256_of
from rig.scenarios import GEANT, line


def run(scenario, out, *options):
    done = ndnweave("testbed", "run", scenario, "--out", out, *options)
    assert done.returncode == 0, done.stderr
    report = json.loads((out / "report.json").read_text())
    assert all(fetch["ok"] for fetch in report["fetches"])
    assert f"measured cost {report['measured_cost']:.6g}" in done.stdout
    assert not any("Traceback" in log.read_text() for log in (out / "logs").iterdir())
    return report


@pytest.mark.exhaustive
def test_the_demo_measures_the_three_costs_of_the_paper(tmp_path):
    done = ndnweave("testbed", "demo", "--out", tmp_path)
    rows = re.findall(r"^(\w[\w ]*?) +(\d+) +(\d+)$", done.stdout, re.MULTILINE)
    assert rows == [("no caches", "10", "10"), ("uncoded", "7", "7"), ("coded", "6", "6")]
    report = json.loads((tmp_path / "coded/report.json").read_text())
    assert report["fill_cost"] == 5
    (file,) = (tmp_path / "coded/contents").iterdir()
    assert [fetch["sha256"] for fetch in report["fetches"]] == [sha256_of(file)] * 3
    assert len(list((tmp_path / "coded/logs").iterdir())) == 8 + 2 + 2


@pytest.mark.parametrize(
    ("scenario", "coding", "least", "most", "tolerance"),
    [
        pytest.param("butterfly", "deterministic", 34, 34, 0.01, marks=pytest.mark.exhaustive),
        ("crossing", "deterministic", 4, 4, 0.01),
        pytest.param(
            GEANT, "deterministic", 25.293312, 1.1 * 25.293312, 0.01, marks=pytest.mark.exhaustive
        ),
        pytest.param("three-caches", "random", 6, 6, 0.03, marks=pytest.mark.exhaustive),
        pytest.param(
            GEANT, "random", 25.293312, 1.1 * 25.293312, 0.03, marks=pytest.mark.exhaustive
        ),
    ],
)
def test_measured_cost_is_planned_cost(tmp_path, scenario, coding, least, most, tolerance):
    report = run(scenario, tmp_path, "--solver", "nccm", "--coding", coding)
    assert least <= report["planned_cost"] <= most
    assert report["measured_cost"] == pytest.approx(report["planned_cost"], rel=tolerance)
    assert all(link["wire_bytes"] >= link["payload_bytes"] for link in report["links"])


def test_names_stay_text(tmp_path):
    routers = "--edge [b]", "a/+/#", "../Zürich $x"
    tables = line(*routers, caches={"a/+/#": 50_000}).to_json()
    name = "/..x/ü #+/$(x)"
    (tmp_path / "my file").write_bytes(Random(0).randbytes(100_000))
    tables["content"] = [{"name": name, "file": "my file", "chunks": 2, "servers": [routers[2]]}]
    tables["demand"][0]["content"] = name
    (tmp_path / "s.json").write_text(json.dumps(tables))
    report = run(tmp_path / "s.json", tmp_path / "out")
    assert report["measured_cost"] == report["planned_cost"] == 0.15
    assert report["fetches"][0]["sha256"] == sha256_of(tmp_path / "my file")
    assert {path.name for path in tmp_path.iterdir()} == {"my file", "s.json", "out"}


def test_an_absent_broker_is_named(tmp_path):
    url = f"mqtt://127.0.0.1:{free_port()}"
    done = ndnweave("testbed", "run", "crossing", "--out", tmp_path, "--broker", url)
    assert done.returncode == 1
    assert done.stderr.startswith(f"ndnweave: no broker at {url}")


def test_more_chunks_than_packets_hold_is_bad_input(tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(line("a", "b", chunks=129).to_json()))
    assert ndnweave("plan", tmp_path / "s.json").returncode == 0
    done = ndnweave("testbed", "run", tmp_path / "s.json", "--out", tmp_path)
    assert (done.returncode, "at most 128 chunks" in done.stderr) == (2, True)


@pytest.mark.exhaustive
def test_the_independent_objective_on_a_generated_scenario(tmp_path):
    (tmp_path / "s.toml").write_text(
        'topology = { waxman = 4 }\ncache = "25%"\n'
        'catalogue = { count = 3, size = "100kB" }\ndemand = { zipf = 0.8 }'
    )
    report = run(tmp_path / "s.toml", tmp_path / "out", "--objective", "independent")
    assert (len(report["fetches"]), report["fill_cost"] > 0) == (12, True)
    assert all(link["payload_bytes"] == link["planned_bytes"] for link in report["links"])
