"""The two brokers that the control plane is tested against."""

import json
import os
import shutil

import pytest

from rig.processes import accepts, free_port, ndnweave, wait_for


def program(name):
    """The path of a program; without it, the test is skipped."""
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    return found or pytest.skip(f"{name} is not installed")


class Broker:
    def __init__(self, daemons, kind):
        self._daemons, self.port = daemons, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._command = None
        if kind == "mosquitto":
            configuration = daemons.folder / "mosquitto.conf"
            configuration.write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\n")
            self._command = [program("mosquitto"), "-c", configuration]
        self.start()

    def start(self):
        if self._command:
            self.process = self._daemons.spawn(self._command)
        else:
            self.process = self._daemons.start("broker", "--listen", self.url)
        wait_for(lambda: accepts(self.port))

    def status(self):
        return json.loads(ndnweave("status", "--broker", self.url, "--json").stdout)
