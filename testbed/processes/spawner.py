"""The parent of a testbed's processes.

Most of a daemon's start is imports. This process does them once and forks for each daemon, which
also lets the daemons share that memory. It has no thread, socket or event loop to pass on.

It answers each line of JSON on its standard input with one on its standard output: an order with
the child's pid, and `null` with the pid and exit status of each child that has ended. A child is
reaped only then, so its pid cannot be reused while the testbed may still signal it.
"""

import gc
import json
import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from setproctitle import setproctitle

from ndnweave import cli
from ndnweave.control.fields import KINDS

_NUMEROUS = "router.command", "server.command", "testbed.experiments.driver"
"""The controller's solver stays out, so that routers do not hold it."""


def _become(command: list[str], log: str, environment: dict[str, str]) -> NoReturn:
    with open(os.devnull, "rb") as nothing, open(log, "ab") as file:
        for number, opened in enumerate((nothing, file, file)):
            os.dup2(opened.fileno(), number)
    os.environ.update(environment)
    if sys.platform != "linux":  # macOS's own libraries do not survive a fork
        os.execv(command[0], command)
    sys.argv = command[command.index("ndnweave") :]
    setproctitle(" ".join(sys.argv))
    cli.main()
    sys.exit()


def _ended() -> list[tuple[int, int]]:
    found = []
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            found.append((child[0], os.waitstatus_to_exitcode(child[1])))
    return found


def main() -> None:
    gc.disable()
    for module in _NUMEROUS:
        import_module(f"ndnweave.{module}")
    for kind in KINDS:
        kind.model_rebuild()
    gc.freeze()
    for line in sys.stdin:
        order = json.loads(line)
        answer = (os.fork() or _become(**order)) if order else _ended()
        print(json.dumps(answer), flush=True)
    os._exit(0)  # tearing Python down is slow


if __name__ == "__main__":
    main()
