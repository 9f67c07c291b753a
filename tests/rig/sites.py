"""Deployments of sites, written in this process and run by `ndnweave site`."""

import asyncio
import http.client
import io
import json
import ssl
from contextlib import closing, redirect_stdout
from urllib.parse import urlsplit

from ndnweave.control import site_status
from ndnweave.deploy import command as deploy
from ndnweave.deploy import token
from ndnweave.site import SiteFolder

from rig.brokers import program
from rig.processes import NDNWEAVE, free_port, ndnweave, wait_for


def printed(command, *arguments):
    with redirect_stdout(io.StringIO()) as text:
        command.main(list(map(str, arguments)), standalone_mode=False)
    return text.getvalue()


def hub(name="hub", **keys):
    """On loopback, with the broker and a gateway."""
    address, gateway = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    return {"name": name, "address": address, "broker": free_port(), "gateway": gateway} | keys


def get(url, token=None, ca=None, **headers):
    """Returns the status, the body and the headers."""
    parts, context = urlsplit(url), ca and ssl.create_default_context(cafile=ca)
    options = {"context": context} if parts.scheme == "https" else {}
    kind = http.client.HTTPSConnection if options else http.client.HTTPConnection
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    try:
        with closing(kind(parts.netloc, timeout=60, **options)) as connection:
            connection.request(
                "GET", url.removeprefix(f"{parts.scheme}://{parts.netloc}"), None, headers
            )
            response = connection.getresponse()
            return response.status, response.read(), response.headers
    except ConnectionError:
        return None, b"", {}


class Deployment:
    """A star round the first router, unless it is given links."""

    def __init__(self, folder, *routers, **keys):
        self.folder, self.out = folder, folder / "out"
        self.routers, self.keys = list(routers), keys
        self.processes = {}

    def write(self, *flags):
        links = [{"ends": [self.routers[0]["name"], r["name"]]} for r in self.routers[1:]]
        tables = {"router": self.routers, "link": links, "cache": "100MB"} | self.keys
        (path := self.folder / "scenario.json").write_text(json.dumps(tables))
        return printed(deploy.command, path, "--out", self.out, *flags)

    def site(self, name):
        return self.out / "sites" / name

    def token(self, *arguments):
        return printed(token.command, "--deployment", self.out, *arguments).strip()

    def start(self, daemons, *names, wrap=lambda name, *command: command):
        program("mosquitto")
        for name in names or [router["name"] for router in self.routers]:
            self.processes[name] = daemons.spawn(wrap(name, *NDNWEAVE, "site", self.site(name)))

    def state(self, name):
        return asyncio.run(site_status.state_of(SiteFolder(self.site(name))))

    def pids(self, name):
        return {daemon: each["pid"] for daemon, each in self.state(name)["daemons"].items()}

    def status(self, name, *flags):
        return ndnweave("status", *flags, cwd=self.site(name))

    def router(self, name):
        return SiteFolder(self.site(name)).router

    def logs(self):
        return "".join(process.log.read_text() for process in self.processes.values())

    def until_served(self, url, token=None, **options):
        return wait_for(lambda: (got := get(url, token, **options))[0] == 200 and got, 120, 0.1)[1]
