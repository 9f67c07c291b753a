"""Coded redundancy on lossy links, beside retransmission, on the simulated clock."""

import statistics
import sys
from pathlib import Path
from random import Random

from ndnweave.coding.codec import Decoder, encode, nonzero, unit_gev
from ndnweave.terminal.tables import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rig import paths
from rig.memory import MemoryNetwork
from rig.wires import MemoryFace, feed

BLOCK, FLUSH_SECONDS = 16, 0.002
MARK = b"\5\0"
"""An empty Interest, which no router sends, and which the rig's wires do not look into."""


class Parity:
    """Below link repair: after each block of packets come some random combinations of them."""

    def __init__(self, face: MemoryFace, extra: int) -> None:
        self._face, self._extra, self._rng = face, extra, Random(0)
        self._send, self._block = face.transmit, list[bytes]()
        self._coded: dict[bytes, tuple[list[bytes], Decoder, bytes]] = {}
        self._arrived: set[bytes] = set()
        face.transmit, face.peer.deliver = self.send, self.deliver

    def send(self, wire: bytes) -> bool:
        if len(wire) > 1000:  # Interests are left to retransmission
            self._block.append(wire)
            block, count = self._block, len(self._block)
            pause = FLUSH_SECONDS * (count < BLOCK)
            self._face.clock.after(pause, lambda: len(block) > count or self._flush(block))
            if count == BLOCK:
                self._block = []
        return self._send(wire)

    def _flush(self, block: list[bytes]) -> None:
        self._block = [] if block is self._block else self._block
        size, decoder = 2 + max(map(len, block)), Decoder(len(block))
        rows = [(len(wire).to_bytes(2) + wire).ljust(size, b"\0") for wire in block]
        for _ in range(-(-self._extra * len(block) // BLOCK)):
            symbol = encode(nonzero(self._rng.randbytes(len(block))), rows)
            self._coded[wire := MARK + symbol] = block, decoder, rows
            self._send(wire)

    def deliver(self, wire: bytes) -> None:
        peer, found = self._face.peer, [wire]
        peer.counters.in_bytes += len(wire)
        if wire.startswith(MARK):
            (block, decoder, rows), found = self._coded.pop(wire), []
            for at in (at for at, packet in enumerate(block) if packet in self._arrived):
                decoder.add(unit_gev(at, len(block)) + rows[at])
            if decoder.missing and decoder.add(wire[len(MARK) :]) and not decoder.missing:
                plain, size = decoder.decode(), len(rows[0])
                rows = [plain[at : at + size] for at in range(0, len(plain), size)]
                found = [row[2 : 2 + int.from_bytes(row[:2])] for row in rows]
                found = [packet for packet in found if packet not in self._arrived]
        for packet in found:
            self._arrived.add(packet)
            feed(peer.endpoint, peer, packet, peer.clock.now)


def measure(loss: float, extra: int) -> list[str]:
    network = MemoryNetwork(paths.long_path([32_000_000, 100_000], loss)).emulate()
    for (face,) in network.link_faces.values() if extra else ():
        Parity(face, extra)
    share = 8 * 32e6 / network.fetch("edge", "/f0").outcome.seconds / 100e6
    times = [network.fetch("edge", "/f1").outcome.seconds / paths.RTT for _ in range(100)]
    return [f"{share:.0%}", f"{statistics.median(times):.1f}", f"{sorted(times)[94]:.1f}"]


def main() -> None:
    cases = (0.02, 0), (0.02, 1), (0.1, 0), (0.1, 2), (0.1, 4)
    print_table(
        [">loss", ">coded for 16 packets", ">32 MB", ">100 kB, median RTTs", ">95%"],
        [[f"{loss:.0%}", extra, *measure(loss, extra)] for loss, extra in cases],
    )


if __name__ == "__main__":
    main()
