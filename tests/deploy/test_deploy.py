"""What `ndnweave deploy` writes: checked against schemas, a real Mosquitto, and real networks."""

import asyncio
import base64
import json
import os
import shlex
import ssl
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path
from random import Random

import aiomqtt
import kubernetes_validate
import pytest
import yaml

from ndnweave import load_scenario
from ndnweave.control.fields import KINDS
from ndnweave.deploy import command as deploy
from ndnweave.deploy import manifests, packing
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Demand

from rig.brokers import program
from rig.faults.disks import symbols_in
from rig.hosts import hosts
from rig.processes import accepts, free_port, ndnweave, wait_for
from rig.scenarios import line

DEPLOY = Path(__file__).parents[2] / "deploy"
ODD = 'Zürich "+/#" $x'


@pytest.fixture
def out(tmp_path):
    scenario = line("edge", ODD, "origin", size=3_000_000, caches={ODD: 1_500_000})
    (tmp_path / "s.json").write_text(json.dumps(scenario.to_json()))
    done = ndnweave("deploy", tmp_path / "s.json", "--out", tmp_path / "out", umask=0o027)
    assert done.returncode == 0, done.stderr
    return tmp_path / "out"


def services(out):
    return yaml.safe_load((out / "compose.yaml").read_text())["services"]


def written(out, scenario, *flags, umask=0o022):
    """Deploys in this process, and returns the Kubernetes objects."""
    if not isinstance(scenario, str):
        (path := out.with_suffix(".json")).write_text(json.dumps(scenario.to_json()))
        scenario = str(path)
    before = os.umask(umask)
    try:
        deploy.command.main([scenario, f"--out={out}", *flags], standalone_mode=False)
    finally:
        os.umask(before)
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return {
        (found["kind"], found["metadata"]["name"]): found
        for file in out.glob("kubernetes*.yaml")
        for found in yaml.load_all(file.read_text(), loader)
    }


def pod_of(objects, name):
    return objects["StatefulSet", name]["spec"]["template"]["spec"]


def project(folder, files):
    """As the kubelet does: each file is a link through ..data, which is swapped in one step."""
    folder.mkdir(exist_ok=True)
    (version := folder / f"..{len(list(folder.iterdir()))}").mkdir()
    for name, content in files.items():
        (version / name).write_bytes(content)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..next").symlink_to(version.name)
    (folder / "..next").replace(folder / "..data")


def here(container, words, root):
    """A container's words, with each of its mounts as a folder in `root`."""
    for mount in container["volumeMounts"]:
        (root / mount["name"]).mkdir(exist_ok=True)
        words = [word.replace(mount["mountPath"], str(root / mount["name"])) for word in words]
    return [sys.executable if word == "python" else word for word in words]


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
            settings = tomllib.loads(secrets[name][f"{service['command'][0]}.toml"])
            if state := settings.get("state-dir") or settings.get("cache-dir"):
                assert Path(state).parent == Path("/var/lib/ndnweave")
                assert "\nStateDirectory=ndnweave\n" in unit
                mount = {"name": f"{name}-state", "mountPath": "/var/lib/ndnweave"}
                assert mount in containers[name]["volumeMounts"]
    assert "$" not in (out / "compose.yaml").read_text()


def test_pods_have_what_they_mount_and_may_run_in_a_restricted_namespace(tmp_path):
    far = "x" * 80
    scenario = line("a", far, caches={"a": 5 << 30})
    routers = (replace(r, domain=domain) for r, domain in zip(scenario.routers, "ab", strict=True))
    scenario = replace(scenario, routers=tuple(routers))
    objects = written(tmp_path / "out", scenario, f"--gateway={far}", "--time-limit=inf")
    for name in ("controller-a", "controller-b"):
        files = objects["Secret", name]["stringData"]
        assert "scenario.json" in files
        assert tomllib.loads(files["controller.toml"])["time-limit"] == float("inf")
    claim = objects["PersistentVolumeClaim", "router-a-state"]
    assert claim["spec"]["resources"]["requests"]["storage"] == "8Gi"
    http = []
    for name in (name for kind, name in objects if kind == "StatefulSet"):
        assert len(name) <= 52  # a label holds it, with a hash
        pod, service = pod_of(objects, name), objects["Service", name]["spec"]
        assert "volumeClaimTemplates" not in objects["StatefulSet", name]["spec"]
        assert service["publishNotReadyAddresses"]
        http += [name[:8] for port in service["ports"] if port["port"] == 8080]
        security = pod["securityContext"]
        user = f"USER {security['runAsUser']}:{security['runAsGroup']}\n"
        assert user in (DEPLOY / "Dockerfile").read_text()
        assert security["fsGroupChangePolicy"] == "OnRootMismatch"
        assert security["seccompProfile"] == {"type": "RuntimeDefault"}
        mounts = [mount for c in pod["containers"] for mount in c["volumeMounts"]]
        assert {m["name"] for m in mounts} == {volume["name"] for volume in pod["volumes"]}
        assert all("subPath" not in mount and len(mount["name"]) <= 63 for mount in mounts)
        for volume in pod["volumes"]:
            if claim := volume.get("persistentVolumeClaim"):
                assert ("PersistentVolumeClaim", claim["claimName"]) in objects
        for container in pod["containers"]:
            assert container["securityContext"]["allowPrivilegeEscalation"] is False
            assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
    assert http == ["router-x"]
    with pytest.raises(BadInput, match="no router 'b'"):
        written(tmp_path / "out", scenario, "--gateway=b")


@pytest.mark.parametrize("umask", [0, 0o027, 0o077])
def test_modes_do_not_depend_on_the_umask(tmp_path, umask):
    written(out := tmp_path / "out", line("a", "b"), umask=umask)
    assert out.stat().st_mode & 0o777 == 0o700
    for path in out.rglob("[!.]*"):
        private = "secrets" in str(path.relative_to(out))
        mode = (0o755 if path.is_dir() else 0o644) & (0o700 if private else 0o777)
        assert path.stat().st_mode & 0o777 == mode, path


def test_only_daemons_whose_configuration_changed_are_replaced(tmp_path):
    def state(*routers):
        objects = written(tmp_path / "out", line(*routers))
        pods = {name: o for (kind, name), o in objects.items() if kind == "StatefulSet"}
        return pods, services(tmp_path / "out")

    first, again, grown = state("a", "c"), state("a", "c"), state("a", "b", "c")
    assert again == first
    for before, after in zip(first, grown, strict=True):
        assert [name for name in before if before[name] != after[name]] == ["broker"]


def test_the_broker_gets_private_copies_of_a_mounted_secret(tmp_path):
    objects = written(tmp_path / "out", line("a", "b"))
    files = {name: t.encode() for name, t in objects["Secret", "broker"]["stringData"].items()}
    project(tmp_path / "broker", files)
    (container,) = pod_of(objects, "broker")["containers"]
    (tmp_path / "mosquitto").symlink_to("/bin/echo")
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    for _ in ("start", "restart"):
        said = subprocess.check_output(here(container, container["command"], tmp_path), env=env)
        assert said.decode() == f"-c {tmp_path}/copies/mosquitto.conf\n"
    copies = list((tmp_path / "copies").iterdir())
    assert {copy.name: copy.read_bytes() for copy in copies} == files
    assert {copy.lstat().st_mode for copy in copies} == {0o100600}


@pytest.mark.exhaustive
def test_large_scenarios_fit_kubectl_and_their_changes_arrive(tmp_path, daemons):
    def deployed(scenario):
        objects = written(tmp_path / "out", scenario)
        assert max(len(json.dumps(found)) for found in objects.values()) < 255 * 1024
        name = next((tmp_path / "out").glob("*/scenario.json")).parent.name
        pod = pod_of(objects, name)
        (volume,) = (volume for volume in pod["volumes"] if "projected" in volume)
        secrets = [objects["Secret", s["secret"]["name"]] for s in volume["projected"]["sources"]]
        if scenario == "geant":
            for found in (objects["StatefulSet", name], secrets[0]):
                kubernetes_validate.validate(found, "1.32", strict=True)
        pieces = {k: base64.b64decode(v) for secret in secrets for k, v in secret["data"].items()}
        return pod, pieces, (tmp_path / "out" / name / "scenario.json").read_text()

    pod, pieces, text = deployed("geant")
    (first,), (follower, controller) = pod["initContainers"], pod["containers"]
    project(tmp_path / "packed", pieces)
    subprocess.run(here(first, first["command"], tmp_path), check=True)
    scenario = Path(here(controller, controller["args"], tmp_path)[-1])
    assert scenario.read_text() == text
    following = daemons.spawn(here(follower, follower["command"], tmp_path))

    geant, rng = load_scenario("geant"), Random(0)
    contents = tuple(replace(c, name=f"{c.name}-{n}") for c in geant.contents for n in range(10))
    demands = [Demand(r.name, c.name, rng.random()) for r in geant.routers for c in contents]
    _, larger, larger_text = deployed(replace(geant, contents=contents, demands=demands))
    assert len(larger) > 1
    project(tmp_path / "packed", {"piece-0000": larger["piece-0000"]})
    wait_for(lambda: "cannot unpack" in following.log.read_text())
    assert scenario.read_text() == text
    project(tmp_path / "packed", larger)
    wait_for(lambda: scenario.read_text() == larger_text)
    following.terminate()
    assert following.wait(30) == 0


def test_a_scenario_on_the_command_line_wins_over_the_configured_one(tmp_path):
    (tmp_path / "c.toml").write_text('scenario = "configured.json"\n')
    done = ndnweave("controller", "--config", tmp_path / "c.toml", "unpacked.json")
    assert "unpacked.json: no such file" in done.stderr


def test_unchanged_pieces_leave_the_scenario_alone(tmp_path):
    project(tmp_path / "packed", packing.pack("{}"))
    packed = packing.unpack(tmp_path / "packed", target := tmp_path / "s.json")
    inode = target.stat().st_ino
    packing.unpack(tmp_path / "packed", target, packed)
    assert target.stat().st_ino == inode


@pytest.mark.parametrize(
    ("text", "size", "said"),
    [("x", 250_000, None), ("&", 50_000, "--server-side"), ("x", 1_100_000, "1 MiB")],
)
def test_advice_for_an_object_that_is_too_large(text, size, said):
    objects = manifests.kubernetes([], "image", {"broker": {"mosquitto.acl": text * size}}, {})
    assert [said in line for line in manifests.advice(objects)] == ([True] if said else [])


def test_secrets_are_private_and_survive_a_second_run(out):
    before = {file.name: file.read_text() for file in (out / "secrets").iterdir()}
    assert ndnweave("deploy", out.parent / "s.json", "--out", out).returncode == 0
    assert {file.name: file.read_text() for file in (out / "secrets").iterdir()} == before
    assert out.stat().st_mode & 0o077 == 0
    assert before["controller.password"].strip() not in (out / "kubernetes.yaml").read_text()
    assert ndnweave("deploy", "crossing", "--out", out.parent).returncode == 2


def mosquitto(out, daemons):
    """Returns its port, and a function that makes a client."""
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

    return port, client


async def test_a_controller_cannot_configure_another_domain_or_speak_for_it(tmp_path, daemons):
    scenario = line("a", "b")
    routers = tuple(replace(router, domain=router.name) for router in scenario.routers)
    written(tmp_path / "out", replace(scenario, routers=routers))
    _, client = mosquitto(tmp_path / "out", daemons)
    async with (
        client("controller-a") as rogue,
        client("router-b") as router,
        client("controller-b") as owner,
    ):
        async with asyncio.timeout(30):
            for listener in (router, owner):
                await listener.subscribe("ndnweave/#")
            refused = [f"routers/b/{kind}" for kind in ("plan", "routing", "drop")]
            for topic in (*refused, "domains/b/lead", "domains/b/market", "domains/a/flows/b"):
                await rogue.publish(f"ndnweave/{topic}", b"from a", qos=1)
            await owner.publish("ndnweave/routers/b/plan", b"from b", qos=1)
            assert (await anext(router.messages)).payload == b"from b"
            assert (await anext(owner.messages)).topic.value == "ndnweave/domains/a/flows/b"


async def test_mosquitto_with_the_shipped_configuration(out, daemons):
    port, client = mosquitto(out, daemons)
    for refused in (client(), client("controller", "wrong")):
        with pytest.raises(aiomqtt.MqttCodeError, match="Not authorized"):
            await refused.__aenter__()

    topics = [
        f"ndnweave/{kind.topic_for(name)}"
        for kind in KINDS
        if not kind.TOPIC.startswith("domains/")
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

        reports = "changes", "complaint", "inventory", "presence", "report", "status"
        async with asyncio.timeout(30):
            assert await heard(origin) == ["policy"]  # which is signed
            assert sorted(await heard(boss)) == ["policy"] + [
                f"routers/edge/{t}" for t in sorted([*reports, "pins", "progress"])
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


@pytest.mark.exhaustive
def test_the_shipped_commands_on_separate_hosts_across_a_partition(out, daemons):
    plain, described = Random(0).randbytes(3_000_000), services(out)
    (out / "content/server-origin/file").write_bytes(plain)
    middle = next(name for name in described if name.startswith("router-z"))
    env = os.environ | {"PATH": f"{Path(program('mosquitto')).parent}:{os.environ['PATH']}"}
    with hosts(out, described) as network:
        started = {}
        for name, service in described.items():
            first = [] if name == "broker" else [sys.executable, "-m", "ndnweave"]
            command = network.command(name, *first, *service["command"])
            started[name] = daemons.spawn(command, env=env)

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
        cache = out / f"{middle}-state/cache"
        wait_for(lambda: len({s[1] for *_, symbols in symbols_in(cache) for s in symbols}) == 8)
        assert (out / "server-origin-state/server/digests.sqlite").exists()
        get = "import sys, urllib.request as r; r.urlretrieve(*sys.argv[1:])"
        where = "http://gateway-edge:8080/file", daemons.folder / "copy"
        command = network.command("router-origin", sys.executable, "-c", get, *where)
        arrived(daemons.spawn(command, env={"PATH": os.environ["PATH"]}))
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
