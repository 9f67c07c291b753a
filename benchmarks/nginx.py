"""CPU time of a site cache: all our daemons, over that of nginx as a proxy cache and its origin.

usage: nginx.py [ROUNDS]

One client reads the same files from each in turn, over one connection, and checks every byte. The
first round is cold, and the others are warm. Our router reads the first of those from its disk, and
then has small files in memory too.
"""

import http.client
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from random import Random
from urllib.parse import urlsplit

import psutil
from measure import scratch

from ndnweave.terminal.tables import print_table

from rig.edge import Edge
from rig.processes import Daemons, accepts, free_port, wait_for

CASES = {"large, 4 x 128 MB": (4, 128_000_000), "small, 5,000 x 10 kB": (5_000, 10_000)}
CONFIGURATION = """
daemon off; user root; worker_processes 1; pid {home}/pid; error_log stderr;
events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 1000000;
    client_body_temp_path {home}/t; proxy_temp_path {home}/t; fastcgi_temp_path {home}/t;
    uwsgi_temp_path {home}/t; scgi_temp_path {home}/t;
    proxy_cache_path {home}/cache levels=1:2 keys_zone=site:10m max_size=2g use_temp_path=off;
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 8; }}
    server {{ listen 127.0.0.1:{origin}; location /d/ {{ alias {root}/; }} }}
    server {{
        listen 127.0.0.1:{proxy};
        location / {{
            proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache site; proxy_cache_valid 200 1d;
            add_header Cache-Status $upstream_cache_status;
        }}
    }}
}}
"""

Seconds = Callable[[], dict[str, float]]


def start_nginx(daemons: Daemons, root: Path) -> tuple[str, Seconds]:
    def seconds() -> dict[str, float]:
        master = psutil.Process(process.pid)
        return {"nginx": sum(sum(p.cpu_times()[:2]) for p in (master, *master.children()))}

    (home := daemons.folder / "nginx").mkdir()
    proxy, program = free_port(), shutil.which("nginx", path="/usr/sbin:/usr/bin") or "nginx"
    text = CONFIGURATION.format(home=home, root=root, origin=free_port(), proxy=proxy)
    (home / "conf").write_text(text)
    process = daemons.spawn([program, "-e", "stderr", "-c", home / "conf"])
    wait_for(lambda: accepts(proxy))
    return f"http://127.0.0.1:{proxy}", seconds


def read_all(url: str, seconds: Seconds, files: dict[str, bytes]) -> tuple[Counter[str], int]:
    """The CPU time of each daemon, and the number of hits."""
    before, hits = seconds(), 0
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        for name, plain in files.items():
            connection.request("GET", f"/d/{name}")
            response = connection.getresponse()
            assert response.read() == plain
            hits += response.getheader("Cache-Status", "").lower().endswith("hit")
    time.sleep(0.5)  # what is written behind counts too
    return Counter({name: spent - before[name] for name, spent in seconds().items()}), hits


def compare(label: str, count: int, size: int, rounds: int) -> list[list[str]]:
    files = {f"f{number}": Random(number).randbytes(size) for number in range(count)}
    with scratch() as daemons:
        site = Edge(daemons, 2_000_000_000, files)
        time.sleep(2)  # for the controller's first heartbeats
        peers = (site.gateway(), site.cpu_seconds), start_nginx(daemons, site.root)
        results = [[read_all(*peer, files) for peer in peers] for _ in range(rounds + 1)]
    rows = []
    for state, part in (
        ("cold", results[:1]),
        ("warm", results[1:]),
        ("warm, first round", results[1:2]),
    ):
        ours, theirs = (sum((each[at][0] for each in part), Counter[str]()) for at in (0, 1))
        scale, unit = (1e9 / size, "s/GB") if size > 1e6 else (1e6, "µs")
        figures = [f"{t.total() * scale / count / len(part):.3g} {unit}" for t in (ours, theirs)]
        hits = sum(each[0][1] for each in part) / count / len(part)
        shares = ", ".join(f"{n} {s / ours.total():.0%}" for n, s in ours.most_common(3))
        ratio = ours.total() / theirs.total()
        rows.append([label, state, *figures, f"{ratio:.1f}", f"{hits:.0%}", shares])
    return rows


if __name__ == "__main__":
    warm_rounds = int(sys.argv[1]) if sys.argv[1:] else 5
    table = [row for label, case in CASES.items() for row in compare(label, *case, warm_rounds)]
    print_table(["files", "cache", ">ours", ">nginx", ">ratio", ">our hits", "most of ours"], table)
