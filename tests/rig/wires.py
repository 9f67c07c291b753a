"""Faces and a broker in memory."""

from collections import Counter
from dataclasses import dataclass
from random import Random

from ndnweave.control.endpoint import is_subscribed
from ndnweave.control.fields import matches
from ndnweave.faces.face import Face, LinkService, Transport
from ndnweave.wire import local, names
from ndnweave.wire.decoding import decode, decode_data, scan
from ndnweave.wire.packets import MAX_PACKET, Data, Interest


def feed(endpoint, face, wire, now):
    endpoint.on_packets(face, face.link.receive(scan(wire, 0, 1)[0], now), now)


@dataclass
class Weather:
    """What links do to packets. Jitter reorders them."""

    rng: Random
    delay: float = 0.001
    jitter: float = 0.0
    loss: float = 0.0
    tamper: object = None


class MemoryTransport(Transport):
    """Keeps its own tally of the payload that it carried, apart from the router's counters."""

    uri = "memory://"

    def __init__(self, clock, weather):
        self.clock, self.weather = clock, weather

    @property
    def is_lossy(self):
        return bool(self.weather.loss or self.weather.tamper)

    def send(self, wire):
        assert len(wire) <= MAX_PACKET
        face, weather = self.face, self.weather
        if not face.up:
            return False
        face.counters.out_bytes += len(wire)
        if (
            wire[0] != 5
            and isinstance(data := decode_data(wire) if wire[0] == 6 else decode(wire), Data)
            and data.chunks
        ):
            face.tally["payload"] += len(data.content) - data.chunks
        if weather.tamper:
            wire = weather.tamper(face, wire)
        if wire and weather.rng.random() >= weather.loss:
            delay = weather.delay + weather.jitter * weather.rng.random()
            self.clock.after(delay, lambda: self._arrive(face.peer, wire))
        return True

    @property
    def carries_frames(self):
        return not self.is_lossy

    def send_frame(self, parts):
        def arrive():
            if peer.up:
                assert peer.transport.takes_frames
                peer.on_received([data], self.clock.now)

        peer, data = self.face.peer, local.unframed(b"".join(parts))
        self.clock.after(self.weather.delay, arrive)
        return self.face.up

    def _arrive(self, face, wire):
        if face.up:
            face.counters.in_bytes += len(wire)
            face.on_received(scan(wire, 0, 1)[0], self.clock.now)

    def close(self):
        for face in (self.face, self.face.peer):
            if face.up:
                face.up = False
                self.clock.after(0, lambda face=face: face.on_down(self.clock.now))


def join(clock, one, other, weather):
    faces = Face(one), Face(other)
    for face, peer in (faces, faces[::-1]):
        face.attach(LinkService(MemoryTransport(clock, weather)))
        face.peer, face.tally = peer, Counter()
    for face in faces[::-1]:
        face.on_up(clock.now)
    return faces


class _Recording(Transport):
    uri, is_lossy, backlog = "probe://", True, 0

    def __init__(self, probe):
        self._probe = probe

    def send(self, wire):
        packet, face = self._probe.parse(wire), self.face
        if not (
            isinstance(packet, Interest) and packet.name.startswith(names.HELLO) and face.neighbour
        ):
            self._probe.sent.append(packet)
        return True

    def close(self):
        self.face.up = False


class Probe(Face):
    """A face that a test plays the other end of."""

    def __init__(self, *, local=True):
        super().__init__(None)
        self.attach(LinkService(_Recording(self)))
        self.local, self.sent = local, []

    def parse(self, wire):
        return decode(wire)

    def take(self):
        sent, self.sent = self.sent, []
        return sent


class MemoryBroker:
    """Retained messages and wills. Messages travel as JSON, as they do over MQTT."""

    timer = float
    """Stands still. A benchmark sets a real one, which costs a system call for each event."""

    def __init__(self, clock):
        self.clock = clock
        self.up = True
        self.endpoints = []
        self.retained = {}
        self.log = []
        self.seconds, self.messages = Counter(), Counter()
        """By `timer`, and sent or received, for each endpoint."""

    def connect(self, endpoint):
        self.endpoints.append(endpoint)
        for topic, payload in self.retained.items():
            self._deliver(endpoint, topic, payload)
        endpoint.on_subscribed = lambda fresh: [
            self._deliver(endpoint, topic, payload)
            for topic, payload in self.retained.items()
            if any(matches(wanted, topic) for wanted in fresh)
        ]
        session = int(self.clock.now * 1e6) + len(self.endpoints)
        endpoint.attach(lambda message: self._send(endpoint, message), session, self.clock.now)

    def _send(self, endpoint, message):
        self.messages[endpoint] += 1
        self.publish(message)

    def drop(self, endpoint):
        if endpoint in self.endpoints:
            self.endpoints.remove(endpoint)
            endpoint.detach()
            if will := endpoint.will(endpoint.session):
                self.publish(will)

    def crash(self):
        for endpoint in self.endpoints:
            endpoint.detach()
        self.up, self.endpoints, self.retained = False, [], {}

    def publish(self, message):
        self.log.append(message)
        self.inject(message.topic, message.model_dump_json().encode(), message.RETAINED)

    def inject(self, topic, payload, retain=False):
        if retain:
            self.retained[topic] = payload
        for endpoint in self.endpoints:
            self._deliver(endpoint, topic, payload)

    def _deliver(self, endpoint, topic, payload):
        def arrive():
            if endpoint in self.endpoints:
                started = self.timer()
                endpoint.receive(topic, payload, self.clock.now)
                self.seconds[endpoint] += self.timer() - started
                self.messages[endpoint] += 1

        if is_subscribed(endpoint.subscriptions, topic):
            self.clock.after(0.002, arrive)
