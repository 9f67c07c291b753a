"""What the benchmarks with real processes share. Importing it makes the tests' rig importable."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rig.processes import NDNWEAVE, Daemons

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the release is installed with its bytecode


@contextmanager
def scratch(program: list[str] = NDNWEAVE) -> Iterator[Daemons]:
    with tempfile.TemporaryDirectory() as folder:
        daemons = Daemons(Path(folder), program)
        try:
            yield daemons
        finally:
            daemons.stop()


def cpu_seconds(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


def timed(command: list[str], env: dict[str, str] | None = None) -> float:
    started = time.perf_counter()
    done = subprocess.run(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    return time.perf_counter() - started
