"""The base of all control messages, and the field types that they share."""

from typing import Annotated, ClassVar, Literal
from urllib.parse import quote

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from ndnweave.coding.layout import MAX_CHUNKS
from ndnweave.faces.uri import FaceUri
from ndnweave.wire import names

STRATEGY_NAME = "[A-Za-z0-9][A-Za-z0-9_-]{0,63}"


RARE = Field(exclude_if=lambda value: not value)
"""For a field of a message that is repeated: it is sent only when it says something."""
TOMBSTONE = 0
"""Stands for a version, where a fact is that a name has been deleted."""
TOMBSTONE_SECONDS = 30 * 86_400
"""For which a deletion is remembered at least: longer than a holiday."""


def versioned_name(content: str, version: int) -> str:
    return f"{content}/v={version}"


def split_version(name: str) -> tuple[str, int]:
    content, _, version = name.rpartition("/v=")
    return content, int(version)


def _canonical_version(name: str) -> str:
    content, version = split_version(name)
    if not 0 <= version <= 1 << 53:
        raise ValueError("the version is out of range")
    return versioned_name(names.canonical(content), version)


def matches(pattern: str, topic: str) -> bool:
    """Whether an MQTT filter, with `+` as its only wildcard, covers a topic."""
    wanted, levels = pattern.split("/"), topic.split("/")
    pairs = zip(wanted, levels, strict=True)
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in pairs)


Count = Annotated[int, Field(ge=0, le=1 << 53)]
Stamp = Count
"""Orders the facts about one name: microseconds since the epoch, or one more than an older fact."""
Chunks = Annotated[int, Field(ge=1, le=MAX_CHUNKS)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Cost = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Hex = Annotated[str, Field(pattern=r"^([0-9a-f]{2})*$")]
RouterName = Annotated[str, AfterValidator(names.check_router)]
ContentName = Annotated[str, AfterValidator(names.canonical)]
VersionedName = Annotated[str, AfterValidator(_canonical_version)]
PrefixName = Annotated[str, AfterValidator(lambda text: names.exact_uri(names.parse_any(text)))]
StrategyName = Annotated[str, Field(pattern=f"^{STRATEGY_NAME}$")]
ServerName = Annotated[str, Field(min_length=1, max_length=64)]
Uri = Annotated[str, AfterValidator(lambda text: str(FaceUri.parse(text)))]


class Model(BaseModel):
    """Unknown fields are ignored, so that a later release may add some."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)


KINDS: list[type["Message"]] = []
"""Every message that has a topic, and has been imported."""


class Message(Model):
    """JSON on a topic. To add one, subclass this in `messages.py` and give it a `TOPIC`."""

    TOPIC: ClassVar[str]
    """Below the topic root. `+` stands for the field that `SUBJECT` names."""
    SUBJECT: ClassVar[str] = "router"
    RETAINED: ClassVar[bool] = True

    schema_version: Literal[1] = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        KINDS.extend([cls] if "TOPIC" in vars(cls) else [])

    @classmethod
    def topic_for(cls, subject: str) -> str:
        """Percent-encoded, so that `/`, `+` and `#` in a name stay text."""
        return cls.TOPIC.replace("+", quote(subject, safe=""))

    @property
    def topic(self) -> str:
        return self.topic_for(getattr(self, self.SUBJECT, ""))

    def payload(self) -> bytes:
        return self.model_dump_json().encode()


class Heartbeat(Message):
    """Says that a daemon is alive. Its last will is the same message with `alive` false."""

    REPEAT_SECONDS: ClassVar[float] = 5.0
    """It is repeated, in case the will of an earlier connection has replaced it."""

    MOST_REPEATED: ClassVar[int] = 20
    """One that lists more contents is sent only when it changes, so that idling stays cheap."""

    session: Count
    """When it connected to the broker, in microseconds since the epoch."""
    revision: Count = 0
    alive: bool = True
