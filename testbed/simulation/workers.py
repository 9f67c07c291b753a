"""Runs simulations on all cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from importlib import import_module
from typing import Any, NamedTuple

from ndnweave.cluster import connect
from ndnweave.daemon.lifecycle import cores
from ndnweave.errors import Failure
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.results import Run
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.simulation.run import Advance, simulate


class SimulationTask(NamedTuple):
    """A worker's job: one strategy on the case of this index, for some seeds."""

    case: int
    strategy: Strategy
    seeds: Sequence[int]


Results = Generator[tuple[SimulationTask, list[Run]], None, None]
_inherited: list[Any] = []
"""In a worker: the cases, the tasks, and the count of requests served."""


def on_cores(cases: Sequence[Case], tasks: Sequence[SimulationTask], advance: Advance) -> Results:
    """In the order in which they finish. Workers are forked, so they share the cases' memory
    and a notebook's classes.
    """
    context = multiprocessing.get_context("fork")
    served, reported, count = context.Value("q", 0), 0, min(cores(), len(tasks))
    others = set(multiprocessing.active_children())  # a program's own
    pool = ProcessPoolExecutor(count, context, _start_worker, (os.getpid(), cases, tasks, served))
    try:
        futures = {pool.submit(_work, at): task for at, task in enumerate(tasks)}
        while futures:
            for future in wait(futures, 0.2, "FIRST_COMPLETED").done:
                yield futures.pop(future), future.result()
            advance((now := served.get_obj().value) - reported)
            reported = now
    except BrokenProcessPool:
        raise Failure("a simulation was killed, perhaps for lack of memory") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown(cancel_futures=True)


def on_cluster(
    cases: Sequence[Case], tasks: Sequence[SimulationTask], advance: Advance, address: str
) -> Results:
    with connect(address) as client:
        sent = client.scatter(list(cases), hash=False)
        futures = {
            client.submit(simulate, sent[t.case], t.strategy, t.seeds, pure=False): t for t in tasks
        }
        for future in import_module("distributed").as_completed(futures, loop=client.loop):
            task = futures[future]
            yield task, future.result()
            advance(cases[task.case].workload.total * len(task.seeds))


def _start_worker(parent: int, *inherited: Any) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    _inherited[:] = inherited
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()


def _work(number: int) -> list[Run]:
    cases, tasks, served = _inherited
    task = tasks[number]

    def advance(requests: int) -> None:
        with served.get_lock():
            served.value += requests

    return simulate(cases[task.case], task.strategy, task.seeds, advance)
