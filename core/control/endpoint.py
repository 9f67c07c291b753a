"""What a state machine knows of the broker, whether MQTT or a test is behind it."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import lru_cache
from math import inf

from pydantic import ValidationError

from ndnweave.control.fields import KINDS, Message, matches
from ndnweave.control.patches import (
    PREFIX,
    Patch,
    PatchReceiver,
    PatchSender,
    Tabular,
    with_patches,
)

MAX_MESSAGE = 32_000_000
"""Twice a plan of 10,000 contents for a router that has a part in all."""

log = logging.getLogger(__name__)


class MqttEndpoint(ABC):
    """A user of the control plane. What it publishes while disconnected is lost, so it
    publishes its whole state again in `on_connect`."""

    WAITS_FOR_RETAINED = False
    """Whether the broker must have sent its retained messages before `on_connect`."""

    def __init__(self, subscriptions: Iterable[str]) -> None:
        self.subscriptions = tuple(with_patches(subscriptions))
        self.session = 0
        self.bytes = 0
        """Of topics and payloads, both ways, less those of status polls."""
        self.rate = inf
        """Bytes a second that reach the broker, as last measured. 0 until a connection knows."""
        self._sender, self._receiver = PatchSender(), PatchReceiver()
        self._send: Callable[[Message], None] | None = None
        self.on_subscribed: Callable[[list[str]], object] = lambda topics: None
        """The connection's way to subscribe."""

    @property
    def connected(self) -> bool:
        return self._send is not None

    def attach(self, send: Callable[[Message], None], session: int, now: float) -> None:
        self._send, self.session = send, session
        self._sender = PatchSender()  # the broker may have lost the bases
        self.on_connect(now)

    def subscribe(self, subscriptions: Iterable[str]) -> None:
        """To these too, on this connection and on later ones."""
        if fresh := [
            topic for topic in with_patches(subscriptions) if topic not in self.subscriptions
        ]:
            self.subscriptions += tuple(fresh)
            if self.connected:
                self.on_subscribed(fresh)

    def detach(self) -> None:
        self._send = None

    def publish(self, message: Message, *, whole: bool = False) -> None:
        """A large table goes as a patch, unless it must be `whole`."""
        if self._send and isinstance(message, Tabular):
            for part in self._sender.messages(message, whole=whole):
                self._send(part)
        elif self._send:
            self._send(message)

    def renew_bases(self, now: float) -> None:
        for message in self._sender.overdue(now):
            self.publish(message, whole=True)

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        self.deliver(self.parse(topic, payload), now)

    def parse(self, topic: str, payload: bytes) -> Message | None:
        """A bad message is logged and changes nothing. This may run in another thread."""
        if not payload:  # someone cleared a retained message
            return None
        if not is_subscribed(self.subscriptions, topic):
            log.warning("ignored a message on %r: not subscribed to it", topic)
            return None
        if len(payload) > MAX_MESSAGE:
            log.warning("ignored a message on %r: it has more than %d bytes", topic, MAX_MESSAGE)
            return None
        try:
            message: Message | None = _kind_of(topic).model_validate_json(payload)
            if isinstance(message, Tabular | Patch) and message.topic == topic:
                message = self._receiver.take(message, payload)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            log.warning("ignored a malformed message on %r: %r %s", topic, place, first["msg"])
            return None
        if message and (message.topic != topic.removeprefix(PREFIX) or isinstance(message, Patch)):
            log.warning("ignored a message on %r: it is meant for %r", topic, message.topic)
            return None
        return message

    def deliver(self, message: Message | None, now: float) -> None:
        if message:
            self.on_message(message, now)

    def will(self, session: int) -> Message | None:
        """What the broker says for this endpoint when it is gone."""
        return None

    @abstractmethod
    def on_connect(self, now: float) -> None: ...

    @abstractmethod
    def on_message(self, message: Message, now: float) -> None: ...


@lru_cache(maxsize=16384)
def is_subscribed(subscriptions: tuple[str, ...], topic: str) -> bool:
    """A domain's controller has some hundreds of topics, and few with a wildcard."""
    patterns = (wanted for wanted in subscriptions if "+" in wanted)
    return topic in subscriptions or any(matches(wanted, topic) for wanted in patterns)


@lru_cache(maxsize=16384)
def _kind_of(topic: str) -> type[Message]:
    if topic.startswith(PREFIX):
        return Patch
    return next(kind for kind in KINDS if matches(kind.TOPIC, topic))
