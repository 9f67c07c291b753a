"""The messages between an operator and the caches. docs/control-plane.md has their topics."""

from typing import Annotated, Literal

from pydantic import Field

from ndnweave.control.fields import ContentName, Count, Message, Model, PrefixName, RouterName

Cause = Annotated[str, Field(max_length=1000)]


class Order(Message):
    """For one cache or all, about what is at or under a name. It runs once for each token, and is
    answered each time that it is repeated."""

    TOPIC = "orders"
    SUBJECT = "token"
    RETAINED = False

    token: Annotated[str, Field(max_length=64)]
    action: Literal["pin", "unpin", "prefetch", "purge", "cached"]
    name: PrefixName
    router: RouterName | None = None


class Question(Order):
    """An order that changes nothing, on a topic that more accounts may use."""

    TOPIC = "questions"

    action: Literal["cached"] = "cached"


class PinState(Model):
    """How a pin is."""

    bytes: Count
    is_whole: bool
    cause: Cause = ""


class Progress(Message):
    """A router's answer to an `Order`."""

    TOPIC = "routers/+/progress"
    RETAINED = False

    router: RouterName
    token: str
    is_accepted: bool
    """For a pin or a prefetch: whether it has been counted, and fits."""
    is_over: bool
    cause: Cause = ""
    """Why it was refused, or has failed."""
    contents: Count = 0
    bytes: Count = 0
    done_contents: Count = 0
    done_bytes: Count = 0
    whole: Count = 0
    pinned: Count = 0
    protected: Count = 0
    """Of the contents; for a purge, the last two are those that it kept."""
    listed: dict[ContentName, tuple[Count, Count]] = {}
    """Some of them, each with its cached bytes and its size."""
    pins: dict[str, PinState] = {}


class Pins(Message):
    """The names that are pinned at a router. A controller ends no orphan under them, and a
    router with no disk takes them back from here."""

    TOPIC = "routers/+/pins"

    router: RouterName
    names: Annotated[list[PrefixName], Field(max_length=1000)]
