"""A testbed's processes. None outlives it."""

import asyncio
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from ndnweave.daemon import LIFELINE

_STOP_SECONDS = 5.0


@dataclass(eq=False)
class Child:
    label: str
    command: list[str]
    log: Path
    process: subprocess.Popen[bytes]
    watched: bool
    """Whether its end is news."""

    def ending(self) -> str:
        """How it ended, in a line."""
        status = self.process.returncode
        signals = {-number: number.name for number in signal.Signals}
        how = f"by {signals[status]}" if status in signals else f"with status {status}"
        lines = self.log.read_text(errors="replace").splitlines() if status > 0 else []
        said = lines and lines[-1].startswith("ndnweave: ")
        last = lines[-1].removeprefix("ndnweave") if said else ""
        return f"{self.label} (pid {self.process.pid}) died {how}{last}; see {self.log}"


class Children:
    """Each child holds the read end of a pipe, and exits when the write end closes with us."""

    def __init__(self, logs: Path) -> None:
        logs.mkdir(exist_ok=True)
        self._logs = logs
        self.environment: dict[str, str] = {}
        self._lifeline, self._held_end = os.pipe()
        self._running: list[Child] = []

    def start(
        self, label: str, log_name: str, *arguments: str, talks: bool = False, watched: bool = True
    ) -> Child:
        """Run `ndnweave` with these arguments. With `talks`, its standard output is a pipe."""
        command = [sys.executable, "-P", "-m", "ndnweave", *arguments]
        log = self._logs / f"{log_name}.log"
        with log.open("ab" if any(child.log == log for child in self._running) else "wb") as file:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE if talks else file,
                stderr=file,
                env=os.environ | self.environment | {LIFELINE: str(self._lifeline)},
                pass_fds=[self._lifeline],
                process_group=0,  # Ctrl-C is for us, and we stop the children in order
            )
        self._running.append(Child(label, command, log, process, watched))
        return self._running[-1]

    async def next_death(self) -> Child:
        while True:
            for child in self._running:
                if child.watched and child.process.poll() is not None:
                    child.watched = False
                    return child
            await asyncio.sleep(0.1)

    def stop(self) -> None:
        """The broker is the first child, and the last to go: the others say goodbye through it."""
        for group in (self._running[:0:-1], self._running[:1]):
            for child in group:
                child.process.terminate()
                child.process.send_signal(signal.SIGCONT)
            for child in group:
                try:
                    child.process.wait(_STOP_SECONDS)
                except subprocess.TimeoutExpired:
                    child.process.kill()
                    child.process.wait()
        os.close(self._lifeline)
        os.close(self._held_end)
