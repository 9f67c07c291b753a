"""Asks a router which servers may have something in a folder."""

from collections.abc import Callable, Sequence
from random import Random

from ndnweave.client.transport.pipeline import Pipeline, Request, Transport
from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.wire import names
from ndnweave.wire.listing import decode_servers
from ndnweave.wire.packets import Data, Nack, Packet, Reason
from ndnweave.wire.tlv import Malformed


class ServerQuery:
    """The outcome is each server's name, and whether it can be reached. NFD knows of none."""

    def __init__(self, folder: bytes, timeout: float, rng: Random, now: float) -> None:
        self.content = names.SERVERS + folder
        self._pipeline = Pipeline(rng, Transport())
        self._pipeline.express(Request(self.content), now)
        self._deadline = now + timeout
        self.outcome: dict[bytes, bool] | Failure | None = None
        self.on_outcome: Callable[[], None] = lambda: None

    def on_face_up(self, face: Face, now: float) -> None:
        self._pipeline.use(face, now)

    def on_face_down(self, face: Face, now: float) -> None:
        self._pipeline.use(None, now)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        for packet in packets:
            if type(packet) is Data and self._pipeline.answered(packet.name, False, now):
                try:
                    self._end(decode_servers(bytes(packet.content)))
                except Malformed as error:
                    self._end(Failure(f"the router's list of servers is malformed: {error}"))
            elif type(packet) is Nack and self._pipeline.refused(packet, now):
                too_many = Failure("the router is congested, or too many servers share the folder")
                self._end(too_many if packet.reason == Reason.CONGESTION else {})

    def resume(self, now: float) -> None:
        pass

    def tick(self, now: float) -> None:
        if self.outcome is None and now >= self._deadline:
            self._end(Failure("the router does not say which servers there are"))
        for request in self._pipeline.timed_out(now):
            self._pipeline.express(request, now)

    def _end(self, outcome: dict[bytes, bool] | Failure) -> None:
        self.outcome = outcome
        self.on_outcome()
