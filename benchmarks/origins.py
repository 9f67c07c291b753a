"""A cold read through a server, a router and a gateway, against `curl` straight from nginx.

nginx is in another network namespace, behind a wire in user space that delays each IP packet by
25 ms and has a bandwidth. Both sides run real TCP over it. It needs root. Each read is of a new
object by a server that has just started, so no connection is warm. The two sides alternate.
"""

import fcntl
import os
import select
import statistics
import struct
import subprocess
import sys
import time
from collections import deque
from random import Random

from measure import scratch, timed

from ndnweave.terminal.tables import print_table

from rig.brokers import program
from rig.origins import NGINX
from rig.processes import wait_for
from rig.site import Site, start_gateway

RUNS, DELAY, MTU = 5, 0.025, 9000
CASES = (100e6, 100_000_000), (1e9, 400_000_000), (0, 400_000_000)
"""The wire's bits a second, or no limit; and the object's bytes."""
_MAKE_DEVICE, _BARE_TUN = 0x400454CA, 0x1001


def wire(rate: float) -> None:
    """Between the devices `near` and `far`. Its queue has no limit."""
    ends = [os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK) for _ in range(2)]
    for end, name in zip(ends, (b"near", b"far"), strict=True):
        fcntl.ioctl(end, _MAKE_DEVICE, struct.pack("16sH", name, _BARE_TUN))
    print("made", flush=True)
    queues, free = [deque[tuple[float, bytes]]() for _ in ends], [0.0, 0.0]
    while True:
        due = min((queue[0][0] for queue in queues if queue), default=time.monotonic() + 1)
        select.select(ends, [], [], max(0.0, due - time.monotonic()))
        time.sleep(0.0005)  # so that packets come in batches
        now = time.monotonic()
        for side, queue in enumerate(queues):
            try:
                while packet := os.read(ends[side], MTU):
                    free[side] = max(free[side], now) + (8 * len(packet) / rate if rate else 0)
                    queue.append((free[side] + DELAY, packet))
            except BlockingIOError:
                while queue and queue[0][0] <= now:
                    os.write(ends[1 - side], queue.popleft()[1])


def measure(rate: float, size: int) -> list[str]:
    def ip(*arguments: str) -> None:
        subprocess.run([program("ip"), *arguments], check=True)

    far = f"ndnweave-{os.getpid()}"
    with scratch() as daemons:
        made = daemons.spawn([sys.executable, __file__, "wire", rate])
        wait_for(made.log.read_text)
        ip("netns", "add", far)
        try:
            ip("link", "set", "far", "netns", far)
            for where, device, host in (([], "near", 1), (["-n", far], "far", 2)):
                ip(*where, "address", "add", f"10.99.0.{host}/24", "dev", device)
                ip(*where, "link", "set", device, "up", "mtu", str(MTU), "txqueuelen", "10000")
            (home := daemons.folder).joinpath("large").write_bytes(
                Random(0).randbytes(size // 4) * 4
            )
            os.utime(home / "large", (1, 1))
            text = NGINX.format(home=home, root=home, port=80, more="", listen="")
            (home / "conf").write_text(text.replace("127.0.0.1", "10.99.0.2"))
            nginx = program("nginx"), "-e", "stderr", "-c", home / "conf"
            daemons.spawn([program("ip"), "netns", "exec", far, *nginx])
            site = Site(daemons, home / "sock")
            gateway, runs = start_gateway(daemons, site.uri).url, []
            curl = ["curl", "--noproxy", "*", "-sSf", "-o", os.devnull]
            for run in range(RUNS):
                flags = f"--prefix=/{run}", f"--state-dir={home}/{run}", f"--router={site.uri}"
                server = daemons.start("server", "http://10.99.0.2/", *flags)
                wait_for(lambda run=run: {"name": f"/{run}"} in site.listed("/"))
                urls = f"{gateway}/{run}/large", "http://10.99.0.2/large"
                runs.append([size / timed([*curl, url]) / 1e6 for url in urls])
                server.terminate()
        finally:
            daemons.stop()
            ip("netns", "delete", far)
    medians = (f"{statistics.median(side):.3g}" for side in zip(*runs, strict=True))
    ratio = statistics.median(ours / theirs for ours, theirs in runs)
    return [
        f"{rate / 1e6:,.0f}" if rate else "no limit",
        f"{size / 1e6:.0f}",
        *medians,
        f"{ratio:.2f}",
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["wire"]:
        wire(float(sys.argv[2]))
    elif sys.argv[1:] != ["inside"]:  # so that no device is made in the machine's own namespace
        script = f'{program("ip")} link set lo up && exec "$@"'
        os.execvp(
            "unshare",
            ["unshare", "-n", "sh", "-c", script, "sh", sys.executable, __file__, "inside"],
        )
    rows = [measure(*case) for case in CASES]
    print_table([">Mbit/s", ">MB", ">ndnweave, MB/s", ">curl, MB/s", ">ratio"], rows)
