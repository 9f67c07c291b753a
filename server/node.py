"""A whole server as a state machine: it registers, announces and answers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from random import Random
from typing import TYPE_CHECKING

from ndn.app_support import nfd_mgmt
from ndn.encoding import InterestParam, Name, make_interest, parse_and_check_tl
from ndn.security import DigestSha256Signer

from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import ControllerPresence, Offer, Published
from ndnweave.faces.face import Face
from ndnweave.server.publication import Publication
from ndnweave.server.responder import Responder
from ndnweave.wire import names, packets
from ndnweave.wire.packets import NAME, Data, Interest, Packet, Reason
from ndnweave.wire.tlv import element

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample

_COMMANDS_AT_ONCE = 64
_RETRY_SECONDS = 1.0
log = logging.getLogger(__name__)


class Server(MqttEndpoint):
    """Registers each content's name and version, so that servers can share a prefix."""

    def __init__(
        self,
        identifier: str,
        rng: Random,
        *,
        has_broker: bool = True,
        sign: Callable[[bytes], bytes] | None = None,
    ) -> None:
        super().__init__([ControllerPresence.TOPIC])
        self._identifier = identifier
        self._rng = rng
        self._origin = names.SERVER_ORIGIN if has_broker else 0
        self._responder = Responder(sign)
        self._face: Face | None = None
        self._router: str | None = None
        self._prefixes: set[bytes] = set()
        self._registered: set[bytes] = set()
        self._commands: dict[bytes, tuple[bytes, bool]] = {}
        """By name: the content, and whether the command registers it."""
        self._to_do: set[bytes] = set()
        self._next_retry = self._next_repeat = 0.0
        self._revision = 0
        self._refused = False
        self.planned_chunks: dict[bytes, int] = {}

    def offer(self, publications: dict[bytes, Publication]) -> None:
        """Publish these from now on."""
        if publications != self._responder.publications:
            self._responder.publications = publications
            self._prefixes = {
                prefix
                for name, publication in publications.items()
                for prefix in (name, names.versioned(name, publication.manifest.version))
            }
            self._attach()

    def samples(self) -> Iterator["Sample"]:
        yield "published", "Contents that it publishes.", {}, len(self._responder.publications)
        yield "router_connected", "Whether it has a face to its router.", {}, self._face is not None
        yield "broker_connected", "Whether the broker answers.", {}, self.connected

    def tick(self, now: float) -> None:
        if now >= self._next_retry and (self._commands or self._router is None):
            self._next_retry = now + _RETRY_SECONDS
            self._attach()
        if now >= self._next_repeat:
            self._next_repeat = now + Offer.REPEAT_SECONDS
            self._announce()

    def on_face_up(self, face: Face, now: float) -> None:
        log.info("connected to the router at %s", face.uri)
        if not face.local:
            self._on_refusal("it takes commands only over a Unix socket or loopback TCP")
        self._face, self._next_retry = face, now + _RETRY_SECONDS
        self._attach()

    def on_face_down(self, face: Face, now: float) -> None:
        self._face = self._router = None
        self._registered.clear()
        self._commands.clear()
        self._announce()

    def on_packets(self, face: Face, received: Sequence[Packet], now: float) -> None:
        answer = self._responder.answer
        for packet in received:
            if type(packet) is Interest:
                if wire := answer(packet):
                    face.send(packets.on_link(wire, packet.token) if packet.token else wire)
                else:
                    face.send(packets.make_nack(packet.wire, Reason.NO_ROUTE, packet.token))
            elif isinstance(packet, Data):
                self._next_retry = now + _RETRY_SECONDS
                self._on_reply(packet)

    def will(self, session: int) -> Offer:
        return Offer(server=self._identifier, session=session, alive=False)

    def on_connect(self, now: float) -> None:
        self._announce()

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, ControllerPresence) and message.alive:
            self.planned_chunks = {names.parse(name): m for name, m in message.chunks.items()}

    def _attach(self) -> None:
        if self._face is None:
            return
        if self._router is None:
            self._face.send(packets.make_interest(names.HELLO, self._rng.randbytes(4)))
        unsure = {content for content, _ in self._commands.values()}
        self._to_do = unsure | (self._registered ^ self._prefixes)
        self._commands.clear()
        self._send_commands()

    def _send_commands(self) -> None:
        for content in list(islice(self._to_do, _COMMANDS_AT_ONCE - len(self._commands))):
            self._to_do.remove(content)
            wanted = content in self._prefixes
            command = nfd_mgmt.make_command_v2(
                "rib",
                "register" if wanted else "unregister",
                name=element(NAME, content),
                origin=self._origin,
            )
            wire, name = make_interest(
                command,
                InterestParam(nonce=self._rng.getrandbits(32)),
                b"",
                DigestSha256Signer(for_interest=True),
                need_final_name=True,
            )
            self._commands[b"".join(Name.normalize(name))] = content, wanted
            if self._face:
                self._face.send(bytes(wire))
        self._announce()

    def _on_reply(self, data: Data) -> None:
        if data.name == names.HELLO:
            self._router = bytes(data.content).decode(errors="replace")
        elif data.name in self._commands:
            reply = nfd_mgmt.ControlResponse.parse(parse_and_check_tl(data.content, 101))
            if reply.status_code != 200:
                return self._on_refusal(f"{reply.status_code} {reply.status_text}")
            content, registered = self._commands.pop(data.name)
            (self._registered.add if registered else self._registered.discard)(content)
        else:
            return None
        return self._send_commands()

    def _on_refusal(self, cause: str) -> None:
        if not self._refused:
            log.warning("the router refuses to register this server: %s", cause)
        self._refused = True

    def _announce(self) -> None:
        """Offer the contents, once the router knows where to send Interests for all of them."""
        if self._commands or not self.connected:
            return
        self._revision += 1
        contents = {
            names.uri(name): Published(
                version=publication.manifest.version,
                size=publication.layout.size,
                chunks=publication.layout.chunks,
                modified=publication.modified,
            )
            for name, publication in self._responder.publications.items()
        }
        self.publish(
            Offer(
                server=self._identifier,
                session=self.session,
                revision=self._revision,
                router=self._router,
                contents=contents if self._router else {},
            )
        )
