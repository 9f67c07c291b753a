"""What the releases' `deploy` wrote runs with today's daemons, and can be written over."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from random import Random

import pytest
import yaml

from rig import release
from rig.brokers import program
from rig.hosts import hosts
from rig.processes import NDNWEAVE, wait_for
from rig.scenarios import line

PLAIN = Random(0).randbytes(500_000)


@contextmanager
def running(out, daemons):
    """Each service of compose.yaml in a namespace. Yields a function that runs a command."""
    services = yaml.safe_load((out / "compose.yaml").read_text())["services"]
    env = os.environ | {"PATH": f"{Path(program('mosquitto')).parent}:{os.environ['PATH']}"}
    shutil.rmtree(out / "etc", ignore_errors=True)
    with hosts(out, services) as network:
        for name, service in services.items():
            first = [] if name == "broker" else NDNWEAVE
            daemons.spawn(network.command(name, *first, *service["command"]), env=env)
        yield (
            lambda *arguments: (
                subprocess.run(
                    network.command("router-edge", *NDNWEAVE, *arguments),
                    capture_output=True,
                    timeout=100,
                ).stdout
            )
        )
        daemons.stop()


@pytest.mark.parametrize("version", release.COMMITS)
def test_a_released_deployment_runs_and_a_rerun_encrypts_its_links(tmp_path, daemons, version):
    scenario = line("edge", "origin", size=len(PLAIN), caches={"edge": len(PLAIN)})
    (tmp_path / "s.json").write_text(json.dumps(scenario.to_json()))
    arguments = "deploy", tmp_path / "s.json", "--out", (out := tmp_path / "out")
    (tmp_path / "released").mkdir()
    subprocess.run([*release.install(tmp_path / "released", version), *arguments], check=True)
    (out / "content/server-origin").mkdir(parents=True, exist_ok=True)
    (out / "content/server-origin/file").write_bytes(PLAIN)
    given = shutil.copytree(out / "secrets", tmp_path / "given")
    fetch = "fetch", "/file", "-o-", "--router=tcp://router-edge", f"--trust={given}/publisher.cert"
    status = "status", "--json", "--broker=mqtts://broker", f"--broker-ca={given}/ca.crt"
    status += "--broker-user=observer", f"--broker-password-file={given}/observer.password"
    for scheme in ("tcp", "tls"):
        with running(out, daemons) as run:
            assert wait_for(lambda: run(*fetch)) == PLAIN
            faces = json.loads(run(*status))["routers"]["edge"]["faces"]
            assert [face["uri"][:3] for face in faces if face["neighbour"]] == [scheme]
        subprocess.run([*NDNWEAVE, *arguments], check=True)
    for file in given.iterdir():
        assert file.read_text() in (out / "secrets" / file.name).read_text()
