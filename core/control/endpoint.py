"""What a state machine knows of the broker, whether MQTT or a test is behind it."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import lru_cache

from pydantic import ValidationError

from ndnweave.control.fields import KINDS, Message

MAX_MESSAGE = 32_000_000
"""Twice a plan of 10,000 contents for a router that has a part in all."""

log = logging.getLogger(__name__)


class MqttEndpoint(ABC):
    """A user of the control plane. What it publishes while disconnected is lost, so it
    publishes its whole state again in `on_connect`."""

    WAITS_FOR_RETAINED = False
    """Whether the broker must have sent its retained messages before `on_connect`."""

    def __init__(self, subscriptions: Iterable[str]) -> None:
        self.subscriptions = tuple(subscriptions)
        self.session = 0
        self.bytes = 0
        """Of topics and payloads, both ways, less those of status polls."""
        self._send: Callable[[Message], None] | None = None
        self.on_subscribed: Callable[[list[str]], object] = lambda topics: None
        """The connection's way to subscribe."""

    @property
    def connected(self) -> bool:
        return self._send is not None

    def attach(self, send: Callable[[Message], None], session: int, now: float) -> None:
        self._send, self.session = send, session
        self.on_connect(now)

    def subscribe(self, subscriptions: Iterable[str]) -> None:
        """To these too, on this connection and on later ones."""
        if fresh := [topic for topic in subscriptions if topic not in self.subscriptions]:
            self.subscriptions += tuple(fresh)
            if self.connected:
                self.on_subscribed(fresh)

    def detach(self) -> None:
        self._send = None

    def publish(self, message: Message) -> None:
        if self._send:
            self._send(message)

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        """Check a message and hand it on. A bad one is logged and changes nothing."""
        if not payload:  # someone cleared a retained message
            return
        if not is_subscribed(self.subscriptions, topic):
            log.warning("ignored a message on %r: not subscribed to it", topic)
            return
        if len(payload) > MAX_MESSAGE:
            log.warning("ignored a message on %r: it has more than %d bytes", topic, MAX_MESSAGE)
            return
        kind = _kind_of(topic)
        try:
            message = kind.model_validate_json(payload)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            log.warning("ignored a malformed message on %r: %r %s", topic, place, first["msg"])
            return
        if message.topic != topic:
            log.warning("ignored a message on %r: it is meant for %r", topic, message.topic)
            return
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
    return next(kind for kind in KINDS if matches(kind.TOPIC, topic))


def matches(pattern: str, topic: str) -> bool:
    """Whether an MQTT filter, with `+` as its only wildcard, covers a topic."""
    wanted, levels = pattern.split("/"), topic.split("/")
    pairs = zip(wanted, levels, strict=True)
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in pairs)
