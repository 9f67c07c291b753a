"""What TLS costs a link: two deployments of two sites, which differ only in `encrypted`.

No site has a cache, so every byte crosses the link. The fetches alternate, and each pair gives one
ratio. Nothing but the processors bounds the link, which is the worst case.
"""

import asyncio
import os
import statistics
from random import Random

import uvloop
from measure import cpu_seconds, scratch

from ndnweave import fetch
from ndnweave.terminal.tables import print_table

from rig.sites import Deployment, hub

SIZE, RUNS = 200_000_000, 15


def once(sites: Deployment) -> tuple[float, float]:
    """MB a second, and both routers' CPU seconds for each GB."""
    routers = [sites.pids(name)["router"] for name in ("hub", "lab")]
    before = sum(map(cpu_seconds, routers))
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        fetched = runner.run(fetch("/f/large", os.devnull, router=sites.router("hub")))
    return SIZE / fetched.seconds / 1e6, (sum(map(cpu_seconds, routers)) - before) / SIZE * 1e9


def main() -> None:
    with scratch() as daemons:
        (files := daemons.folder / "files").mkdir()
        (files / "large").write_bytes(Random(0).randbytes(SIZE))
        sides = []
        for is_encrypted in (True, False):
            (folder := daemons.folder / str(is_encrypted)).mkdir()
            lab = {"name": "lab", "publish": [{"folder": str(files), "prefix": "/f"}]}
            sides.append(Deployment(folder, first := hub(), lab, cache=0, encrypted=is_encrypted))
            sides[-1].write()
            sides[-1].start(daemons)
            sides[-1].until_served(f"http://{first['gateway']}/f/large")
        runs = [[once(side) for side in sides] for _ in range(RUNS)]
    rows = []
    for at, label in enumerate(("goodput, MB/s", "the routers' CPU seconds a GB")):
        medians = (statistics.median(run[side][at] for run in runs) for side in (0, 1))
        ratio = statistics.median(tls[at] / plain[at] for tls, plain in runs)
        rows.append([label, *(f"{median:.3g}" for median in medians), f"{ratio:.2f}"])
    print_table(["measure", ">TLS", ">plain", ">ratio"], rows)


if __name__ == "__main__":
    main()
