"""A testbed's processes. None outlives it."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ndnweave.daemon.lifecycle import LIFELINE
from ndnweave.errors import Failure

_PYTHON = sys.executable, "-P", "-m"
_STOP_SECONDS = 5.0
"""For a child to say goodbye through the broker, before it is killed."""


@dataclass(eq=False)
class Child:
    """One process that a testbed has started."""

    label: str
    command: list[str]
    log: Path
    pid: int
    watched: bool
    """Whether its end is news."""
    status: int | None = None
    """As `Children.refresh` last saw it: None while it runs, and negative for a signal."""

    def signal(self, number: int) -> None:
        if self.status is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def ending(self) -> str:
        """How it ended, in a line."""
        status = self.status or 0
        signals = {-number: number.name for number in signal.Signals}
        how = f"by {signals[status]}" if status in signals else f"with status {status}"
        lines = self.log.read_text(errors="replace").splitlines() if status > 0 else []
        said = lines and lines[-1].startswith("ndnweave: ")
        last = lines[-1].removeprefix("ndnweave") if said else ""
        return f"{self.label} (pid {self.pid}) died {how}{last}; see {self.log}"


class Children:
    """A testbed's processes, with the spawner that forks them.

    Each child holds the read end of a pipe, and exits when the write end closes with us.
    """

    def __init__(self, logs: Path) -> None:
        logs.mkdir(exist_ok=True)
        self._logs = logs
        self.environment: dict[str, str] = {}
        self._started: list[Child] = []
        self._errors = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        lifeline, self._held_end = os.pipe()
        self._spawner = subprocess.Popen(
            [*_PYTHON, "ndnweave.testbed.processes.spawner"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            text=True,
            env=os.environ | {LIFELINE: str(lifeline)},
            pass_fds=[lifeline],
            process_group=0,  # Ctrl-C is for us, and we stop the children in order
        )
        os.close(lifeline)

    def start(self, label: str, log_name: str, *arguments: str, watched: bool = True) -> Child:
        """Run `ndnweave` with these arguments."""
        command = [*_PYTHON, "ndnweave", *arguments]
        log = self._logs / f"{log_name}.log"
        if not any(child.log == log for child in self._started):
            log.write_bytes(b"")
        pid = self._ask({"command": command, "log": str(log), "environment": self.environment})
        self._started.append(Child(label, command, log, pid, watched))
        return self._started[-1]

    def refresh(self) -> None:
        """Bring each child's `status` up to date."""
        ended = dict(self._ask(None))
        for child in self._started:
            if child.status is None:
                child.status = ended.get(child.pid)

    async def next_death(self) -> Child:
        while True:
            self.refresh()
            for child in self._started:
                if child.watched and child.status is not None:
                    child.watched = False
                    return child
            await asyncio.sleep(0.25)

    def stop(self) -> None:
        """The broker is the first child, and the last to go: the others say goodbye through it."""
        with suppress(Failure):  # with the spawner gone, the lifeline ends them
            self.refresh()
            for group in (self._started[:0:-1], self._started[:1]):
                self._end(group, signal.SIGTERM)
                self._end(group, signal.SIGKILL)
        os.close(self._held_end)
        with suppress(BrokenPipeError), self._errors, self._spawner:
            self._spawner.kill()

    def _end(self, group: list[Child], number: int) -> None:
        for child in group:
            child.signal(number)
            child.signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_SECONDS
        while any(child.status is None for child in group) and time.monotonic() < deadline:
            time.sleep(0.01)
            self.refresh()

    def _ask(self, order: dict[str, Any] | None) -> Any:
        spawner = self._spawner
        assert spawner.stdin
        assert spawner.stdout
        with suppress(BrokenPipeError):
            print(json.dumps(order), file=spawner.stdin, flush=True)
            if answer := spawner.stdout.readline():
                return json.loads(answer)
        crashed = spawner.wait() > 0
        self._errors.seek(0)
        cause = self._errors.read().strip().rpartition("\n")[2] if crashed else ""
        died = f"the parent of the testbed's processes (pid {spawner.pid}) died"
        raise Failure(f"{died}: {cause}" if cause else died)
