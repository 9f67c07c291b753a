"""`python -m rig.faults FIRST [COUNT]`, from `tests/`. One seed alone also shows the logs."""

import gc
import logging
import os
import sys
import time
from multiprocessing import Pool

from rig.faults.run import Broken, simulate


def outcome_of(seed):
    try:
        simulate(seed)
    except Broken as broken:
        return str(broken)
    return None


def main(first, count=1):
    if count == 1:
        logging.basicConfig(level=logging.INFO, format="%(name)s: %(message)s")
        print(*simulate(first), sep="\n")
        return 0
    logging.disable()
    gc.freeze()  # as `ndnweave` does
    gc.set_threshold(50_000)
    began, failed = time.monotonic(), 0
    with Pool(os.cpu_count(), maxtasksperchild=100) as pool:
        for failure in filter(None, pool.imap(outcome_of, range(first, first + count), 10)):
            failed += 1
            print(failure, end="\n\n", flush=True)
    print(f"{count - failed} of {count} seeds passed, in {time.monotonic() - began:.0f} s")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
