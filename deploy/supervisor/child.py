"""One daemon of a site: started again when it dies, and gone when the supervisor is."""

import asyncio
import ctypes
import json
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ndnweave.backoff import Backoff
from ndnweave.daemon.lifecycle import LIFELINE
from ndnweave.deploy.files import write
from ndnweave.deploy.supervisor.specs import Spec
from ndnweave.errors import cause_of

_RETRY, _HEALTHY_SECONDS = (0.25, 15.0), 10.0
"""Between two starts; and after running for so long, the first wait holds again."""
_STOP_SECONDS = 20.0
"""For a router to write its cache out."""
_BAD_INPUT, _SET_DEATH_SIGNAL = 2, 1
"""A daemon's exit status, and an option of `prctl`."""
_LONGEST_LINE = 1 << 20

log = logging.getLogger(__name__)


class Child:
    """Runs `spec`. If the daemon refuses new settings, it goes back to those that it had."""

    def __init__(self, name: str, spec: Spec, folder: Path) -> None:
        self.name, self.spec, self._folder = name, spec, folder
        self.process: asyncio.subprocess.Process | None = None
        self.restarts, self.error = 0, ""
        """The second is why it last ended or refused its settings, until that is over."""
        self._good: Spec | None = None
        self._last_line = ""
        self._task = asyncio.create_task(self._keep_running())

    async def follow(self, spec: Spec) -> None:
        before, self.spec = self.spec, spec
        if spec[:-1] != before[:-1]:
            log.info("the settings of the %s have changed", self.name)
            await self.stop()
            self._task = asyncio.create_task(self._keep_running())
        elif spec != before and self.process:
            with suppress(ProcessLookupError):
                self.process.send_signal(signal.SIGHUP)

    async def stop(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _keep_running(self) -> None:
        retry, spec, self.error = Backoff(*_RETRY), self.spec, ""
        while True:
            started = time.monotonic()
            try:
                status = await self._run(spec)
            except OSError as error:
                status, self._last_line = 1, cause_of(error)
            how = f"signal {-status}" if status < 0 else self._last_line or f"status {status}"
            self.restarts, self.error = self.restarts + 1, how.removeprefix("ndnweave: ")
            if status == _BAD_INPUT and self._good and self._good != spec:
                log.error("the %s keeps its settings from before: %s", self.name, self.error)
                spec = self._good
                continue
            log.error("the %s has ended, and is started again: %s", self.name, self.error)
            if (now := time.monotonic()) - started > _HEALTHY_SECONDS:
                retry = Backoff(*_RETRY)
            retry.on_try(now)
            await asyncio.sleep(retry.due - now)

    async def _run(self, spec: Spec) -> int:
        def on_healthy() -> None:
            self._good, self.error = spec, "" if spec[:-1] == self.spec[:-1] else self.error

        write(spec.file, spec.configuration, 0o640)
        self._last_line, is_ours = "", spec.command[0] == sys.executable
        self.process = process = await asyncio.create_subprocess_exec(
            *spec.command,
            spec.file,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=self._folder,
            env=os.environ | {LIFELINE: "0"},
            start_new_session=True,  # so that Ctrl-C reaches them in order
            preexec_fn=None if is_ours else _ending_with_parent(),
            limit=_LONGEST_LINE,
        )
        relaying = asyncio.create_task(self._relay(process))
        timer = asyncio.get_running_loop().call_later(_HEALTHY_SECONDS, on_healthy)
        try:
            return await process.wait()
        except asyncio.CancelledError:
            self._good = spec if not self.error else self._good
            raise
        finally:
            timer.cancel()
            await _end(process)
            await relaying
            self.process = None

    async def _relay(self, process: asyncio.subprocess.Process) -> None:
        while process.stdout and not process.stdout.at_eof():
            with suppress(ValueError, OSError):  # too long a line, or nobody reads ours
                if line := (await process.stdout.readline()).decode(errors="replace").rstrip():
                    self._last_line = line
                    own = f'{{"daemon": {json.dumps(self.name)}, {line[1:]}'
                    print(own if line[:2] == '{"' else f"{self.name}: {line}", file=sys.stderr)


async def _end(process: asyncio.subprocess.Process) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError, TimeoutError):
            process.send_signal(number)
            await asyncio.wait_for(process.wait(), _STOP_SECONDS)


def _ending_with_parent() -> Callable[[], object] | None:
    """For a program that knows no lifeline."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_SET_DEATH_SIGNAL, signal.SIGTERM)
