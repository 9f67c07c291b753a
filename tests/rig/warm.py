"""Commands that are forked from a process which has done their imports, as a testbed's are.

Imports are half of what the tests' processes cost. `tests/core/test_imports.py` and the tests
of `make compatibility` start each role afresh.
"""

import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time
from functools import cache
from importlib import import_module

_ONE_ORDER = threading.Lock()


@cache
def _parent():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-P", __file__], text=True, **pipes)


def _ask(order):
    with _ONE_ORDER:
        print(json.dumps(order), file=_parent().stdin, flush=True)
        return json.loads(_parent().stdout.readline())


class Forked:
    """As much of `Popen` as the tests use. Its output goes to files."""

    def __init__(self, arguments, stdout, stderr, cwd=None):
        self.args, self.returncode = arguments, None
        files, folder = [os.devnull, str(stdout), str(stderr)], str(cwd or os.getcwd())
        self.pid = _ask([arguments, files, folder, dict(os.environ)])

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask(self.pid)
        return self.returncode

    def wait(self, timeout=None):
        deadline = time.monotonic() + (timeout or 1e6)
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.02)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:  # it has not been reaped, so the pid is still its own
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _become(arguments, files, folder, environment):
    for number, file in enumerate(files):
        with open(file, "ab" if number else "rb") as opened:
            os.dup2(opened.fileno(), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["ndnweave", *arguments]
    import_module("ndnweave.cli").main()
    sys.exit()


def _status(pid):
    ended, status = os.waitpid(pid, os.WNOHANG)
    return os.waitstatus_to_exitcode(status) if ended else None


def _serve():
    gc.disable()
    for command in import_module("ndnweave.cli")._COMMANDS.values():
        module = command.partition(":")[0]
        import_module(f"ndnweave.{module}")
    for kind in import_module("ndnweave.control.fields").KINDS:
        kind.model_rebuild()
    gc.freeze()
    for order in map(json.loads, sys.stdin):
        answer = _status(order) if isinstance(order, int) else os.fork() or _become(*order)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
