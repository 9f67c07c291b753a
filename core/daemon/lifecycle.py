"""What every long-running command shares: logging, signals, ticks and the lifeline."""

import asyncio
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn, TypeVar

import uvloop

from ndnweave.errors import BadInput, Failure

TICK = 0.1
"""Seconds between two calls of a state machine's `tick`."""

LIFELINE = "NDNWEAVE_LIFELINE"
"""Names the descriptor of a pipe whose other end only the parent holds."""

T = TypeVar("T")


class Interrupted(Failure):
    """SIGINT or SIGTERM ended the work."""


def run(work: Coroutine[Any, Any, T]) -> T:
    """Run `work`. SIGINT and SIGTERM cancel it, so that it cleans up, and raise `Interrupted`."""

    async def guarded() -> T:
        task = asyncio.ensure_future(work)

        def cancel_once() -> None:
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN:
                continue  # under nohup
            asyncio.get_running_loop().add_signal_handler(number, cancel_once)
        try:
            return await task
        except asyncio.CancelledError:
            raise Interrupted("interrupted") from None

    try:
        return uvloop.run(guarded())
    except ExceptionGroup as group:
        error: BaseException | None = group.subgroup((BadInput, Failure, OSError))
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        raise error or group from None


def serve(work: Coroutine[Any, Any, object]) -> None:
    """Run a daemon until a signal stops it."""
    follow_parent()
    try:
        run(work)
    except Interrupted:
        leave()


def follow_parent() -> None:
    """If a testbed started this process, exit when it does."""
    if descriptor := os.environ.pop(LIFELINE, None):
        threading.Thread(target=_exit_with_parent, args=(int(descriptor),), daemon=True).start()


def leave() -> NoReturn:
    """Exit at once. Tearing Python down is slow, and aborts if a thread is inside HiGHS."""
    logging.getLogger(__name__).info("stopped")
    os._exit(0)


async def keep_ticking(tick: Callable[[float], None], interval: float = TICK) -> NoReturn:
    """Give a state machine the time, for ever."""
    while True:
        await asyncio.sleep(interval)
        tick(time.monotonic())


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _exit_with_parent(descriptor: int) -> None:
    # The read returns when the kernel closes the parent's end, however the parent died.
    os.read(descriptor, 1)
    os._exit(1)
