"""Tells a server's forwarder which names to send it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from random import Random

from ndn.app_support import nfd_mgmt
from ndn.encoding import InterestParam, Name, make_interest, parse_and_check_tl
from ndn.security import DigestSha256Signer

from ndnweave.control.legacy import MOST_NAMES
from ndnweave.faces.face import Face
from ndnweave.server.publication import Publication
from ndnweave.wire import names, packets
from ndnweave.wire.packets import NAME, Data
from ndnweave.wire.tlv import element

_COMMANDS_AT_ONCE = 64
"""Unanswered commands, so that registering many contents does not flood the forwarder."""
_RETRY_SECONDS = 1.0
"""The forwarder is local, so a command with no answer by then is taken for lost."""
log = logging.getLogger(__name__)


class PrefixRegistrar:
    """A server's client of its forwarder's management: it registers prefixes and names the server.

    A forwarder that does not answer the latter, such as NFD, cannot choose among servers that
    share a prefix. With one, the first `MOST_NAMES` contents are registered too.
    """

    def __init__(
        self,
        server: str,
        prefixes: Sequence[bytes],
        origin: int,
        publications: Mapping[bytes, Publication],
        rng: Random,
    ) -> None:
        self._introduction = names.SERVER + names.generic(server.encode())
        self._prefixes, self._origin = prefixes, origin
        self._publications, self._rng = publications, rng
        self._next_retry = 0.0
        self._refused = False
        self.use(None, 0.0)

    def use(self, face: Face | None, now: float) -> None:
        self.face = face
        self._router: str | None = None
        self._is_known: bool | None = None
        """Whether the forwarder answered the introduction. None until that shows."""
        self._versions: dict[bytes, bytes] = {}
        self._unregistered = set(self._prefixes)
        self._to_do = dict.fromkeys(self._prefixes, True)
        self._commands: dict[bytes, tuple[bytes, bool]] = {}
        """By name: the prefix, and whether the command registers it."""
        if face and not face.local:
            self._on_refusal("it takes commands only over a Unix socket or loopback TCP")
        self._retry(now)

    @property
    def router(self) -> str | None:
        """Its name, once it knows where to send Interests."""
        return None if self._unregistered else self._router

    def on_changes(self, changed: Iterable[bytes]) -> None:
        if self._is_known is not False:
            return
        for name in changed:
            if before := self._versions.pop(name, None):
                self._to_do[name] = name in self._prefixes
                self._to_do[before] = False
            if (publication := self._publications.get(name)) and len(self._versions) < MOST_NAMES:
                self._versions[name] = names.versioned(name, publication.manifest.version)
                self._to_do[name] = self._to_do[self._versions[name]] = True
        self._send_commands()

    def tick(self, now: float) -> None:
        if now >= self._next_retry and (self._commands or self._router is None):
            self._retry(now)

    def on_data(self, data: Data, now: float) -> None:
        if data.name == names.HELLO:
            self._router = bytes(data.content).decode(errors="replace")
        elif data.name == self._introduction:
            self._is_known = True
        elif data.name in self._commands:
            reply = nfd_mgmt.ControlResponse.parse(parse_and_check_tl(data.content, 101))
            if reply.status_code != 200:
                return self._on_refusal(f"{reply.status_code} {reply.status_text}")
            self._unregistered.discard(self._commands.pop(data.name)[0])
            self._next_retry = now + _RETRY_SECONDS
            if self._is_known is None:  # that answer would have come first
                self._is_known = False
                self.on_changes(self._publications)
            self._send_commands()
        return None

    def _retry(self, now: float) -> None:
        self._next_retry = now + _RETRY_SECONDS
        if self.face and self._router is None:
            for name in (self._introduction, names.HELLO):
                self.face.send(packets.make_interest(name, self._rng.randbytes(4)))
        self._to_do = dict(self._commands.values()) | self._to_do
        self._commands.clear()
        self._send_commands()

    def _send_commands(self) -> None:
        while self.face and self._to_do and len(self._commands) < _COMMANDS_AT_ONCE:
            prefix, wanted = self._to_do.popitem()
            verb = "register" if wanted else "unregister"
            route = {"name": element(NAME, prefix), "origin": self._origin}
            command = nfd_mgmt.make_command_v2("rib", verb, **route)
            parameters = InterestParam(nonce=self._rng.getrandbits(32))
            signer = DigestSha256Signer(for_interest=True)
            wire, name = make_interest(command, parameters, b"", signer, need_final_name=True)
            self._commands[b"".join(Name.normalize(name))] = prefix, wanted
            self.face.send(bytes(wire))

    def _on_refusal(self, cause: str) -> None:
        if not self._refused:
            log.warning("the router refuses to register this server: %s", cause)
        self._refused = True
