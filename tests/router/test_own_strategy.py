"""A strategy from a user's file."""

import re
from pathlib import Path

import pytest

from ndnweave import BadInput
from ndnweave.router.strategies.own import load
from ndnweave.wire.packets import Reason

from rig.bench import SocketBench, reasons, uris
from rig.processes import accepts, ndnweave, wait_for

PAGE = (Path(__file__).parents[2] / "docs/ndn-tools.md").read_text()
(EXAMPLE,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_the_example_in_the_docs(daemons, tmp_path, socket_path):
    (file := tmp_path / "spread.py").write_text(EXAMPLE)
    daemons.start("router", "--name=r", f"--listen=unix://{socket_path}", "--strategy", file)
    wait_for(lambda: accepts(socket_path))
    bench = SocketBench(socket_path)
    bench.choose("/", "/localhost/nfd/strategy/spread")
    producers, consumer = [bench.face("/a") for _ in range(3)], bench.face()
    for name in (*(f"/a/{index}" for index in range(6)), "/b"):
        bench.ask(consumer, name)
    assert sorted(map(uris, producers)) == [[f"/a/{n}", f"/a/{n + 3}"] for n in range(3)]
    assert reasons(consumer) == [Reason.NO_ROUTE]
    bench.close()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("turn = 0", "turn = (", "SyntaxError"),
        ("turn = 0", "turn = nothing", "line 8: NameError"),
        ('NAME = "spread"', "", "defines no subclass"),
        ('"spread"', '"a/b"', "must be letters"),
        ("on_interest", "on_intrest", "has no method on_interest"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, old, new, message):
    (file := tmp_path / "s.py").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(BadInput, match=message):
        load(file)


def test_a_name_that_is_taken_is_refused(tmp_path):
    (file := tmp_path / "s.py").write_text(EXAMPLE.replace('"spread"', '"multicast"'))
    done = ndnweave("router", "--name=r", "--listen=tcp://127.0.0.1:0", "--strategy", file)
    assert (done.returncode, done.stderr) == (2, "ndnweave: two strategies are named 'multicast'\n")
