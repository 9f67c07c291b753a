"""Faces and a broker in memory."""

import time
from collections import Counter
from dataclasses import dataclass
from random import Random

from ndnweave.control.endpoint import is_subscribed, matches
from ndnweave.faces.face import Face, deliver
from ndnweave.wire import names
from ndnweave.wire.decoding import decode, decode_data, scan
from ndnweave.wire.packets import MAX_PACKET, Data, Interest


def feed(endpoint, face, wire, now):
    deliver(endpoint, face, scan(wire, 0, 1)[0], now)


@dataclass
class Weather:
    """What links do to packets. Jitter reorders them."""

    rng: Random
    delay: float = 0.001
    jitter: float = 0.0
    loss: float = 0.0
    tamper: object = None


class MemoryFace(Face):
    """Keeps its own tally of the payload that it carried, apart from the router's counters."""

    def __init__(self, clock, endpoint, weather):
        super().__init__("memory://", local=True)
        self.clock, self.endpoint, self.weather = clock, endpoint, weather
        self.peer = None
        self.tally = Counter()

    @property
    def LOSES(self):
        return bool(self.weather.loss or self.weather.tamper)

    def send(self, wire):
        assert len(wire) <= MAX_PACKET
        if not self.up:
            return False
        self.counters.out_bytes += len(wire)
        if (
            wire[0] != 5
            and isinstance(data := decode_data(wire) if wire[0] == 6 else decode(wire), Data)
            and data.chunks
        ):
            self.tally["payload"] += len(data.content) - data.chunks
        weather = self.weather
        if weather.tamper:
            wire = weather.tamper(self, wire)
        if wire and weather.rng.random() >= weather.loss:
            delay = weather.delay + weather.jitter * weather.rng.random()
            self.clock.after(delay, lambda: self.peer.deliver(wire))
        return True

    def deliver(self, wire):
        if self.up:
            self.counters.in_bytes += len(wire)
            feed(self.endpoint, self, wire, self.clock.now)

    def close(self):
        for face in (self, self.peer):
            if face.up:
                face.up = False
                self.clock.after(0, lambda f=face: f.endpoint.on_face_down(f, self.clock.now))


def join(clock, one, other, weather):
    faces = MemoryFace(clock, one, weather), MemoryFace(clock, other, weather)
    faces[0].peer, faces[1].peer = faces[1], faces[0]
    for face in faces[::-1]:
        face.endpoint.on_face_up(face, clock.now)
    return faces


class Probe(Face):
    """A face that a test plays the other end of."""

    def __init__(self, *, local=True):
        super().__init__("probe://", local=local)
        self._sent = []

    def send(self, wire):
        packet = decode(wire)
        if not (
            isinstance(packet, Interest) and packet.name.startswith(names.HELLO) and self.neighbour
        ):
            self._sent.append(packet)
        return True

    def close(self):
        self.up = False

    def take(self):
        sent, self._sent = self._sent, []
        return sent


class MemoryBroker:
    """Retained messages and wills. Messages travel as JSON, as they do over MQTT."""

    def __init__(self, clock):
        self.clock = clock
        self.up = True
        self.endpoints = []
        self.retained = {}
        self.log = []
        self.seconds, self.messages = Counter(), Counter()
        """Of CPU time, and sent or received, for each endpoint."""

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
                started = time.process_time()
                endpoint.receive(topic, payload, self.clock.now)
                self.seconds[endpoint] += time.process_time() - started
                self.messages[endpoint] += 1

        if is_subscribed(endpoint.subscriptions, topic):
            self.clock.after(0.002, arrive)
