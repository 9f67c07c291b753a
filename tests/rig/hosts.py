"""Network namespaces that stand in for a Compose file's containers."""

import os
import shlex
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from rig.brokers import program

_MOUNT_POINTS = "/var/lib", "/srv", "/run"


class Hosts:
    """Each service has its own address and its own view of its volumes. The bridge between them
    is in a namespace too, so nothing touches the machine's own network."""

    def __init__(self, out, services):
        self._out, self._services, self._ip = out, services, program("ip")
        self._switch = f"ndnweave-{os.getpid()}"
        self._numbers = {name: number for number, name in enumerate(services, 1)}
        self.made = []

    def ip(self, *arguments):
        subprocess.run([self._ip, *arguments], check=True, capture_output=True)

    def build(self):
        for namespace in (self._switch, *map(self._namespace, self._services)):
            self.ip("netns", "add", namespace)
            self.made.append(namespace)
        self.ip("-n", self._switch, "link", "add", "name", "lan", "up", "type", "bridge")
        for name, number in self._numbers.items():
            host, port = self._namespace(name), f"port{number}"
            self.ip(
                "-n",
                self._switch,
                "link",
                "add",
                port,
                "type",
                "veth",
                "peer",
                "eth0",
                "netns",
                host,
            )
            self.ip("-n", self._switch, "link", "set", port, "master", "lan", "up")
            self.ip("-n", host, "address", "add", f"10.99.0.{number}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                self.ip("-n", host, "link", "set", device, "up")
        (etc := self._out / "etc").mkdir()
        (etc / "ndnweave").mkdir()
        for file in ("passwd", "group", "ld.so.cache"):
            shutil.copy(f"/etc/{file}", etc)
        (etc / "nsswitch.conf").write_text("hosts: files\n")
        (etc / "hosts").write_text(
            "".join(f"10.99.0.{n} {name}\n" for name, n in self._numbers.items())
        )

    def plug(self, name, plugged):
        """Unplugged, a host's packets vanish without a word."""
        where = ["master", "lan"] if plugged else ["nomaster"]
        self.ip("-n", self._switch, "link", "set", f"port{self._numbers[name]}", *where)

    def command(self, name, *arguments):
        steps = [["mount", "--bind", self._out / "etc", "/etc"]]
        steps += [["mount", "-t", "tmpfs", "none", point] for point in _MOUNT_POINTS]
        for source, target, *_ in (volume.split(":") for volume in self._services[name]["volumes"]):
            (self._out / source).mkdir(exist_ok=True)
            steps += [["mkdir", "-p", target], ["mount", "--bind", self._out / source, target]]
        for mount in self._services[name].get("tmpfs", ()):
            target, options = mount.split(":")
            steps.append(["mount", "-t", "tmpfs", "-o", options, "none", target])
        if user := self._services[name].get("user"):
            uid, gid = user.split(":")
            arguments = "setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups", *arguments
        script = " && ".join(shlex.join(map(str, step)) for step in steps) + ' && exec "$@"'
        # `ip netns exec` gives the command a mount namespace of its own.
        return [
            self._ip,
            "netns",
            "exec",
            self._namespace(name),
            "sh",
            "-c",
            script,
            "sh",
            *map(str, arguments),
        ]

    def _namespace(self, name):
        return f"{self._switch}-{self._numbers[name]}"


@contextmanager
def hosts(out, services):
    network = Hosts(out, services)
    try:
        try:
            network.build()
        except subprocess.CalledProcessError as error:
            if network.made:
                raise
            pytest.skip(f"cannot make network namespaces: {error.stderr.decode().strip()}")
        yield network
    finally:
        for namespace in network.made:
            network.ip("netns", "delete", namespace)
