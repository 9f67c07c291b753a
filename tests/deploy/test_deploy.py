"""What `ndnweave deploy` writes: checked against schemas, a real Mosquitto, and real networks."""

import asyncio
import json
import os
import shlex
import ssl
import subprocess
import sys
from pathlib import Path
from random import Random

import aiomqtt
import kubernetes_validate
import pytest
import yaml

from ndnweave.control import messages

from rig.brokers import program
from rig.hosts import hosts
from rig.processes import accepts, free_port, ndnweave, wait_for
from rig.scenarios import line

DEPLOY = Path(__file__).parents[2] / "deploy"
ODD = 'Zürich "+/#" $x'


@pytest.fixture
def out(tmp_path):
    scenario = line("edge", ODD, "origin", size=3_000_000, caches={ODD: 1_500_000})
    (tmp_path / "s.json").write_text(json.dumps(scenario.to_json()))
    done = ndnweave("deploy", tmp_path / "s.json", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    return tmp_path / "out"


def services(out):
    return yaml.safe_load((out / "compose.yaml").read_text())["services"]


def test_manifests_are_valid_and_agree_on_the_commands(out):
    files = "kubernetes.yaml", "kubernetes-secrets.yaml"
    documents = [
        document for file in files for document in yaml.safe_load_all((out / file).read_text())
    ]
    for document in documents:
        kubernetes_validate.validate(document, "1.32", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(documents[0] | {"spec": {"portz": []}}, "1.32", strict=True)
    secrets = {d["metadata"]["name"]: d["stringData"] for d in documents if d["kind"] == "Secret"}
    pods = [d["spec"]["template"]["spec"] for d in documents if d["kind"] == "StatefulSet"]
    containers = {container["name"]: container for pod in pods for container in pod["containers"]}
    assert containers.keys() == secrets.keys() == services(out).keys()
    for name, service in services(out).items():
        assert service["command"] == (containers[name].get("args") or containers[name]["command"])
        assert service["healthcheck"]["test"]
        assert containers[name]["livenessProbe"]
        assert secrets[name] == {file.name: file.read_text() for file in (out / name).iterdir()}
        if name != "broker":
            unit = (DEPLOY / f"systemd/ndnweave-{service['command'][0]}.service").read_text()
            assert f"/ndnweave {shlex.join(service['command'])}\n" in unit


def test_secrets_are_private_and_survive_a_second_run(out):
    before = {file.name: file.read_text() for file in (out / "secrets").iterdir()}
    assert ndnweave("deploy", out.parent / "s.json", "--out", out).returncode == 0
    assert {file.name: file.read_text() for file in (out / "secrets").iterdir()} == before
    assert out.stat().st_mode & 0o077 == 0
    assert before["controller.password"].strip() not in (out / "kubernetes.yaml").read_text()
    assert ndnweave("deploy", "crossing", "--out", out.parent).returncode == 2


async def test_mosquitto_with_the_shipped_configuration(out, daemons):
    port, shipped = free_port(), (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    here = shipped.replace("/etc/ndnweave", str(out / "broker")).replace(
        "8883", f"{port} 127.0.0.1"
    )
    (out / "here.conf").write_text(here + "user root\n" * (os.geteuid() == 0))
    daemons.spawn([program("mosquitto"), "-c", out / "here.conf"])
    wait_for(lambda: accepts(port))

    def client(user=None, password=None):
        password = password or (user and (out / f"secrets/{user}.password").read_text().strip())
        tls = ssl.create_default_context(cafile=out / "secrets/ca.crt")
        return aiomqtt.Client("localhost", port, username=user, password=password, tls_context=tls)

    for refused in (client(), client("controller", "wrong")):
        with pytest.raises(aiomqtt.MqttCodeError, match="Not authorized"):
            await refused.__aenter__()

    topics = [
        f"ndnweave/{kind.topic_for(name)}"
        for kind in messages.MESSAGES
        for name in ("edge", "origin")
    ]
    async with (
        client("router-edge") as edge,
        client("router-origin") as origin,
        client("controller") as boss,
    ):
        for listener in (origin, boss):
            await listener.subscribe("ndnweave/#")
        for topic in dict.fromkeys(topics):
            await edge.publish(topic, b"from the router", qos=1)
        await boss.publish("ndnweave/routers/edge/plan", b"for another", qos=1)
        await boss.publish("ndnweave/poll", b"the end", qos=1)

        async def heard(listener):
            found = []
            while (message := await anext(listener.messages)).payload != b"the end":
                found.append(message.topic.value.removeprefix("ndnweave/"))
            return found

        async with asyncio.timeout(30):
            assert await heard(origin) == []
            assert await heard(boss) == [
                f"routers/edge/{t}" for t in ("presence", "report", "complaint", "status")
            ]

    access = {
        "USER": "observer",
        "PASSWORD_FILE": out / "secrets/observer.password",
        "CA": out / "secrets/ca.crt",
    }
    for missing, status in ((None, 0), ("CA", 1), ("PASSWORD_FILE", 1)):
        env = os.environ | {
            f"NDNWEAVE_BROKER_{k}": str(v) for k, v in access.items() if k != missing
        }
        assert (
            ndnweave("status", "--broker", f"mqtts://localhost:{port}", env=env).returncode
            == status
        )


def test_the_shipped_commands_on_separate_hosts_across_a_partition(out, daemons):
    plain, described = Random(0).randbytes(3_000_000), services(out)
    (out / "content/server-origin/file").write_bytes(plain)
    middle = next(name for name in described if name.startswith("router-z"))
    for folder in out.iterdir():  # Mosquitto gives up root, as in its container
        folder.chmod(0o755)
    with hosts(out, described) as network:
        started = {}
        for name, service in described.items():
            first = (
                [program("mosquitto")] if name == "broker" else [sys.executable, "-m", "ndnweave"]
            )
            started[name] = daemons.spawn(
                network.command(name, *first, *service["command"][name == "broker" :])
            )

        def logged(name):
            return [
                json.loads(line)["message"] for line in started[name].log.read_text().splitlines()
            ]

        def fetch():
            options = (
                "--router=tcp://router-edge:6363",
                f"--trust={out}/secrets/publisher.cert",
                "--timeout=90",
            )
            command = (
                sys.executable,
                "-m",
                "ndnweave",
                "fetch",
                "/file",
                *options,
                "-o",
                daemons.folder / "copy",
            )
            return daemons.spawn(network.command("router-edge", *command))

        def arrived(client):
            assert client.wait(120) == 0, client.log.read_text()
            assert (daemons.folder / "copy").read_bytes() == plain
            (daemons.folder / "copy").unlink()

        wait_for(lambda: any("active: 1" in message for message in logged("router-edge")))
        arrived(fetch())
        assert len(list((out / f"{middle}-state/cache").glob("*.row"))) == 8
        for name, service in described.items():
            check = [
                sys.executable if word == "python" else word
                for word in service["healthcheck"]["test"][1:]
            ]
            if name != "broker":  # its check uses the image's own nc
                subprocess.run(
                    network.command(name, *check), check=True, env={"PATH": os.environ["PATH"]}
                )

        network.plug(middle, False)
        waiting = fetch()
        wait_for(lambda: any("is down" in message for message in logged("router-edge")))
        assert waiting.poll() is None
        network.plug(middle, True)
        arrived(waiting)

        for name in reversed(started):
            started[name].terminate()
            assert started[name].wait(30) == 0


def test_a_configuration_file_is_checked_and_the_command_line_wins(tmp_path):
    for text, message in (
        ('nmae = "a"', "unknown key 'nmae'"),
        ("mtu = 5", "mtu: 5 is not in the range"),
        ('name = ["a"]', "name: it takes one value"),
        ("name = ", "line 1"),
        (
            'name = "a"\nlisten = "tcp://127.0.0.1:0"\nbroker = "mqtt://x"',
            "'bad' is not a broker URL",
        ),
    ):
        (tmp_path / "r.toml").write_text(text + "\n")
        done = ndnweave("router", "--config", tmp_path / "r.toml", "--broker=bad")
        assert (done.returncode, done.stderr.count("\n"), message in done.stderr) == (2, 1, True), (
            done.stderr
        )
