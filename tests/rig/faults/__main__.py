"""`python -m rig.faults FIRST [COUNT]`, from `tests/`. One seed alone also shows the logs."""

import gc
import logging
import resource
import signal
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor

from rig.faults.run import Broken, simulate

_CPU_SECONDS, _BYTES = 120, 4 << 30
"""For one seed, which mostly takes a second and 200 MB."""


class _Endless(BaseException):
    """No `except Exception` of a daemon's takes it."""


def _give_up(*_):
    raise _Endless(f"no end after {_CPU_SECONDS} s")


def outcome_of(seed):
    try:
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
        simulate(seed)
    except Broken as broken:
        return str(broken)
    except (Exception, _Endless):
        return f"seed {seed}: {traceback.format_exc()}"
    return None


def prepare():
    logging.disable()
    gc.freeze()  # as `ndnweave` does
    gc.set_threshold(50_000)
    signal.signal(signal.SIGPROF, _give_up)
    resource.setrlimit(resource.RLIMIT_AS, (_BYTES, _BYTES))


def main(first, count=1):
    if count == 1:
        logging.basicConfig(level=logging.INFO, format="%(name)s: %(message)s")
        print(*simulate(first), sep="\n")
        return 0
    began, failed, seeds = time.monotonic(), 0, range(first, first + count)
    for start in range(0, count, 1_000):  # new workers, so that nothing piles up in them
        with ProcessPoolExecutor(initializer=prepare) as pool:
            batch = seeds[start : start + 1_000]
            for failure in filter(None, pool.map(outcome_of, batch, chunksize=10)):
                failed += 1
                print(failure, end="\n\n", flush=True)
        print(f"done up to seed {batch[-1]}", file=sys.stderr)
    print(f"{count - failed} of {count} seeds passed, in {time.monotonic() - began:.0f} s")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
