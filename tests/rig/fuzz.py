"""Seeded mutation fuzzing of the parsers that we wrote.

For a longer run, from `tests`: python -m rig.fuzz ROUNDS SEED
"""

import logging
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

from ndn.app_support import nfd_mgmt

from ndnweave import BadInput, load_scenario
from ndnweave.coding import _gf256, fallback
from ndnweave.wire import names, packets
from ndnweave.wire.decoding import decode, scan, scan_in_python
from ndnweave.wire.fragments import Fragmenter, Reassembler
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.tlv import Malformed, element

from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import shrunk
from rig.wires import Probe, feed

_TELLING = 0, 1, 2, 4, 7, 8, 21, 32, 34, 50, 100, 128, 252, 253, 254, 255


_COMMANDS = {
    "strategy-choice/set": {"name": "/app", "strategy": "/localhost/nfd/strategy/multicast/v=5"},
    "strategy-choice/unset": {"name": "/app"},
    "cs/erase": {"name": "/app", "count": 1},
    "faces/create": {"uri": "udp4://127.0.0.1:1", "mtu": 999, "flags": 4, "mask": 4},
    "faces/update": {"face_persistency": 1},
}


def mutated(rng, samples, telling=_TELLING):
    data = bytearray(rng.choice(samples))
    for _ in range(rng.choice((0, 1, 1, 2, 4))):
        at, other = rng.randrange(len(data) + 1), rng.choice(samples)
        how = rng.random()
        if how < 0.75:
            data[at : at + 1] = [rng.choice((*telling, rng.randrange(256)))]
        elif how < 0.85:
            del data[at : at + rng.choice((1, 3, 9999))]
        else:
            data[at:at] = other[(start := rng.randrange(len(other))) : start + rng.randint(1, 12)]
    return bytes(data)


def _packets(versioned):
    content, segment = names.request_of(versioned).content, names.segment(0)
    query = names.MANAGEMENT + b"".join(
        map(names.generic, (b"faces", b"query", b"\x96\x03\x69\x01\x01"))
    )
    asked = [
        names.coded(versioned, 0) + segment,
        names.coded(versioned, 7) + segment,
        versioned + names.GEV + names.generic(b"\1\2") + segment,
        versioned + names.MANIFEST + segment,
        versioned + segment,
        content + element(1, bytes(32)),
        names.CORRUPT + versioned + segment,
        names.HELLO,
        query,
        b"".join(
            nfd_mgmt.make_command_v2("rib", "register", name="/app", cost=1, expiration_period=9)
        ),
        *(
            b"".join(nfd_mgmt.make_command_v2(*command.split("/"), **parameters))
            for command, parameters in _COMMANDS.items()
        ),
        names.parse_any("/localhost/nfd/faces/events/seq=1"),
    ]
    interests = [packets.make_interest(name, b"1234") for name in asked]
    interests.append(packets.make_interest(content + names.METADATA, b"1234", 1, discover=True))
    interests.append(element(5, element(7, content) + element(34, b"\2")))
    hints = element(30, element(7, content) + element(31, b"\x1e\1\0" + element(7, versioned)))
    interests.append(element(5, element(7, names.parse("/app/1")) + hints))
    data = [
        packets.make_data(asked[4], b"x", 10, segment, ours=True),
        packets.make_coded(asked[0], b"\1\2abc", 2),
        packets.make_data(content, b"x" * 300, 1, segment),
    ]
    wrapped = [
        packets.make_nack(interests[0], 50, b"t"),
        *(packets.on_link(w, b"t", True, True) for w in data),
    ]
    return interests + data + wrapped


def _or_error(function, *arguments):
    try:
        return function(*arguments)
    except Malformed:
        return Malformed


def scanner(rng, rounds):
    """The C scanner and the Python decoder agree on everything, malformed or not."""
    samples, seen = _packets(names.versioned(names.parse("/a/b"), 5)), Counter()
    for _ in range(rounds):
        stream = mutated(rng, samples) + mutated(rng, samples)
        ours, reference = (_or_error(function, stream, 0, 9) for function in (scan, scan_in_python))
        if Malformed in (ours, reference):
            assert ours is reference, stream
            continue
        assert ours[1] == reference[1], stream
        for packet, wire in zip(ours[0], reference[0], strict=True):
            expected = _or_error(decode, wire)
            assert packet in (wire, expected), wire
            seen[expected is Malformed] += 1
    return seen


def kernel(rng, rounds):
    seen = Counter()
    for _ in range(rounds // 20):
        _gf256.use(rng.choice(_gf256.instruction_sets()))
        count, length, m = (
            rng.randint(0, 6),
            rng.choice((0, 1, 31, 64, 127, 129, 300)),
            rng.randint(0, 5),
        )
        rows = [rng.randbytes(length + (rng.random() < 0.02)) for _ in range(count)]
        matrix, skip = (
            rng.randbytes(count * rng.randint(0, 6) + (rng.random() < 0.05)),
            rng.randint(-1, 3),
        )
        rank, gev, results = rng.randint(-1, 3), rng.randbytes(m + (rng.random() < 0.05)), []
        for module in (_gf256, fallback):
            results.append(found := [])
            with suppress(ValueError):
                found.append(module.combine(matrix, rows, skip))
            with suppress(ValueError):
                found.append(module.absorb(bytearray(m * m), bytearray(m * m), rank, gev))
        assert results[0] == results[1]
        seen[len(results[0]) < 2] += 1
    _gf256.use(_gf256.instruction_sets()[0])
    return seen


def fragments_and_manifests(rng, rounds):
    datagrams = Fragmenter(128, 5).datagrams(
        packets.on_link(packets.make_data(b"", bytes(200)), b"t")
    )
    reassembler, manifests, seen = (
        Reassembler(),
        [MemoryFile(bytes(20_000), 1).manifest.wire],
        Counter(),
    )
    for _ in range(rounds // 2):
        seen[_or_error(reassembler.add, mutated(rng, datagrams), 0) is Malformed] += 1
        seen[_or_error(Manifest.decode, mutated(rng, manifests)) is Malformed] += 1
    return seen


def network(rng, rounds):
    """Whatever a client sends, routers and servers stay up and go on serving."""
    live = MemoryNetwork(shrunk("three-caches", 100))
    samples = _packets(
        names.versioned(names.parse("/demo/f1"), live.files["/demo/f1"].manifest.version)
    )
    router = live.routers["v1"]
    router.on_face_up(face := Probe(), live.clock.now)
    for count in range(rounds // 2):
        with suppress(Malformed):
            feed(router, face, mutated(rng, samples), live.clock.now)
        if count % 100 == 0:
            live.clock.run(0.05)
            face.take()
    router.on_face_down(face, live.clock.now)
    live.clock.run(70)
    assert router.forwarder.pit.load == 0
    live.round()
    return Counter({True: face.counters.malformed, False: face.counters.in_interests})


def user_files(rng, rounds):
    """A file loads, or is refused with a message."""
    files = {
        "t.csv": b'source;target;cost;delay\na;b;0,5;3ms\n"b";c;2;4\n',
        "t.conf": b"[nodes]\na: _\nb: _\n[switches]\nc:\n[links]\na:b delay=1ms bw=3 loss=1\n",
        "t.gml": b'graph [ node [ id 0 label "a" ] node [ id 1 x 1 y 2 ] '
        b"edge [ source 0 target 1 cost 2 ] ]",
        "s.toml": b'topology = "t.csv"\ncache = "5%"\ncatalogue = {count = 2, size = "1kB"}\n'
        b'demand = {zipf = 1}\nemulate = {delay = "2ms", loss = "1%", bandwidth = "3Mbps"}\n',
    }
    seen = Counter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for _ in range(rounds // 20):
            victim = rng.choice(list(files))
            scenario = files["s.toml"].replace(
                b"t.csv", b"t.csv" if victim == "s.toml" else victim.encode()
            )
            for file, content in (files | {"s.toml": scenario}).items():
                (folder / file).write_bytes(
                    mutated(rng, [content], b'",;:=[]\n #.0-') if file == victim else content
                )
            try:
                seen[not load_scenario(folder / "s.toml")] += 1
            except BadInput:
                seen[True] += 1
    return seen


TARGETS = scanner, kernel, fragments_and_manifests, network, user_files

if __name__ == "__main__":
    logging.disable()
    for target in TARGETS:
        refused = target(Random(int(sys.argv[2])), int(sys.argv[1]))
        print(f"{target.__name__}: {refused[False]} taken, {refused[True]} refused")
