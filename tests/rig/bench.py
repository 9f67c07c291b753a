"""One forwarder, with a test playing its applications. python-ndn makes the packets."""

import socket
import time
from contextlib import suppress
from itertools import count
from random import Random

from ndn import encoding as ndn
from ndn.app_support import nfd_mgmt
from ndn.security import DigestSha256Signer

from ndnweave.router.node import Router
from ndnweave.wire import names
from ndnweave.wire.decoding import decode, scan_in_python
from ndnweave.wire.packets import Data, Nack, make_nack
from ndnweave.wire.tlv import element, number

from rig.processes import wait_for
from rig.wires import Probe, feed

_NONCES = count(1)
MULTICAST = "/localhost/nfd/strategy/multicast"


def data(name, freshness=None, content=b"x"):
    meta = ndn.MetaInfo(freshness_period=freshness)
    return bytes(ndn.make_data(name, meta, content, DigestSha256Signer()))


def uris(face):
    return [names.uri(packet.name) for packet in face.take()]


def reasons(face):
    packets = face.take()
    assert all(isinstance(packet, Nack) for packet in packets), packets
    return [nack.reason for nack in packets]


def response(packet):
    return nfd_mgmt.ControlResponse.parse(ndn.parse_and_check_tl(packet.content, 101))


class Bench:
    """Our router, in memory and on a simulated clock."""

    def __init__(self, router=None):
        self.router, self.now = router or Router("r", Random(0)), 0.0

    def connect(self):
        self.router.on_face_up(face := Probe(), self.now)
        return face

    def send(self, face, wire):
        feed(self.router, face, wire, self.now)

    def wait(self, seconds):
        self.now += seconds
        self.router.tick(self.now)

    def face(self, *prefixes, local=True, **parameters):
        face = self.connect()
        for prefix in prefixes:
            self.register(face, prefix, **parameters)
        face.local = local
        return face

    def register(self, face, prefix, **parameters):
        done = self.command(face, "rib", "register", name=prefix, **parameters)
        assert done.status_code == 200
        return done.body.face_id

    def choose(self, prefix, strategy=MULTICAST):
        done = self.command(self.face(), "strategy-choice", "set", name=prefix, strategy=strategy)
        assert done.status_code == 200

    def command(self, face, module, verb, **parameters):
        self.send(face, self.command_interest(module, verb, **parameters))
        return response(wait_for(face.take)[0])

    def command_interest(self, module, verb, **parameters):
        name = nfd_mgmt.make_command_v2(module, verb, **parameters)
        signer = DigestSha256Signer(for_interest=True)
        return bytes(ndn.make_interest(name, ndn.InterestParam(nonce=next(_NONCES)), b"", signer))

    def dataset(self, request):
        """One that has a single segment."""
        self.ask(
            face := self.connect(),
            f"/localhost/nfd/{request}",
            can_be_prefix=True,
            must_be_fresh=True,
        )
        return bytes(wait_for(face.take)[0].content)

    def interest(self, name, **parameters):
        parameters.setdefault("nonce", next(_NONCES))
        return bytes(ndn.make_interest(name, ndn.InterestParam(**parameters)))

    def ask(self, face, name, **parameters):
        self.send(face, self.interest(name, **parameters))

    def refuse(self, face, reason):
        """Send a Nack for the latest Interest that a face got."""
        self.send(face, make_nack(face.take()[-1].wire, reason))

    def is_stored(self, name, **parameters):
        self.ask(face := self.face(), name, **parameters)
        return [type(packet) for packet in face.take()] == [Data]


class NetworkBench(Bench):
    """One router of a `MemoryNetwork`."""

    def __init__(self, network, name):
        self.router, self._clock = network.routers[name], network.clock

    @property
    def now(self):
        return self._clock.now

    def wait(self, seconds):
        self._clock.run(seconds)


class SocketFace:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(30)
        self.socket.connect(str(path))
        self._unread, self._packets = b"", []

    def settle(self):
        """A round trip to the forwarder, which has then dealt with all that came before."""
        nobody = element(150, number(105, 10**9 + next(_NONCES)))
        name = [*ndn.Name.from_str("/localhost/nfd/faces/query"), names.generic(nobody)]
        self.socket.sendall(ndn.make_interest(name, ndn.InterestParam(True, True, next(_NONCES))))
        settled = False
        while not settled:
            received = self.socket.recv(65536)
            assert received, "the forwarder closed the face"
            wires, at = scan_in_python(self._unread + received, 0, 10_000)
            self._unread = (self._unread + received)[at:]
            for packet in map(decode, wires):
                if isinstance(packet, Data) and nobody in packet.name:
                    settled = True
                else:
                    self._packets.append(packet)

    def take(self):
        self.settle()
        packets, self._packets = self._packets, []
        return packets


class SocketBench(Bench):
    """Any forwarder behind a Unix socket, in real time."""

    def __init__(self, path):
        self._path, self._faces = path, []

    def connect(self):
        self._faces.append(face := SocketFace(self._path))
        return face

    def send(self, face, wire):
        face.socket.sendall(wire)
        face.settle()

    def wait(self, seconds):
        time.sleep(seconds)  # the passing of time is what is tested

    def register(self, face, prefix, **parameters):
        """NFD answers the command before it changes its FIB."""
        face_id = super().register(face, prefix, **parameters)

        def is_in_fib():
            entries = nfd_mgmt.FibStatus.parse(self.dataset("fib/list")).entries
            mine = (e for e in entries if ndn.Name.to_str(e.name) == prefix)
            return any(hop.face_id == face_id for entry in mine for hop in entry.next_hop_records)

        wait_for(is_in_fib)
        return face_id

    def close(self):
        for face in self._faces:
            with suppress(OSError):
                face.socket.close()
