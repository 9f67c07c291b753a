"""The keys of a scenario file, and what each may hold."""

from typing import Annotated, Any

import pydantic
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, FiniteFloat, Tag

from ndnweave.coding.layout import MAX_CHUNKS
from ndnweave.scenario import units
from ndnweave.scenario.topology.graph import Graph
from ndnweave.wire import names

MAX_ROUTERS = 2_000
MAX_LINKS = 20_000
MAX_CONTENTS = 1_000_000
MAX_DEMANDS = 1_000_000
"""Limits of a scenario, so that a slip of the pen is refused before it fills memory."""
MAX_GENERATED = 25_000_000
"""Entries of Zipf demand."""
MAX_AMOUNT = 1e12
"""Of a cost or a rate, so that their products stay within what the solvers take."""


def _content_name(text: str) -> str:
    names.parse(text)
    return text


def _form(value: Any) -> str:
    """Chooses among the forms of a key. Error messages leave these tags out."""
    if isinstance(value, str):
        return "<text>"
    return "<list>" if isinstance(value, list) else "<other>"


def _demand_form(value: Any) -> str:
    entries = value if isinstance(value, list) else ()
    is_zipf = any(isinstance(entry, dict) and "zipf" in entry for entry in entries)
    return "<classes>" if is_zipf else _form(value)


def _topology_form(value: Any) -> str:
    return "<graph>" if isinstance(value, Graph) else "<text>" if type(value) is str else "<other>"


def _bandwidth(value: Any) -> float:
    return 0.0 if value == "unlimited" else units.parse_bandwidth(value)


def _domain(name: str) -> str:
    if not (name.isprintable() and 0 < len(name.encode()) <= 64) or name == "-":
        raise ValueError(f"the domain {name!r} must be 1 to 64 bytes of printable text, and not -")
    return name


def _protect(value: Any) -> int | None:
    if value is False:
        return None
    if type(count := units.whole(value)) is not int or not 0 <= count < MAX_ROUTERS:
        raise ValueError(f"{value!r} is not a number of caches to outlive; write 0, 1, 2 or false")
    return count


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f'unknown encoding {name!r}; write one like "cp1250" or "gbk"') from None
    return name


def _port_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _broker(value: Any) -> Any:
    if not (type(value) is bool or (type(value) is int and 0 < value < 65536)):
        raise ValueError(f"{value!r} is neither true nor a port")
    return value


def _controller(value: Any) -> Any:
    if not (type(value) is bool or value == "standby"):
        raise ValueError(f'{value!r} is neither true nor "standby"')
    return value


def _cache_form(value: Any) -> str:
    return "<text>" if isinstance(value, str) and value.strip().endswith("%") else "<other>"


Whole = Annotated[int, BeforeValidator(units.whole)]
Size = Annotated[int, BeforeValidator(units.parse_size), Field(ge=0, le=1 << 53)]
Share = Annotated[float, BeforeValidator(units.parse_share), Field(ge=0, le=1)]
Seconds = Annotated[float, BeforeValidator(units.parse_seconds)]
Amount = Annotated[float, Field(ge=0, le=MAX_AMOUNT, allow_inf_nan=False)]
_Time = Annotated[
    Amount, BeforeValidator(lambda v: units.parse_seconds(v) if type(v) is str else v)
]
"""Where a flag takes seconds, so does its key."""
Chunks = Annotated[Whole, Field(ge=1, le=1_000_000)]
Protect = Annotated[int | None, BeforeValidator(_protect)]
Routers = Annotated[list[str], Field(min_length=1)]
RouterName = Annotated[str, AfterValidator(names.check_router)]
ContentName = Annotated[str, AfterValidator(_content_name)]
Ends = Annotated[list[str], Field(min_length=2, max_length=2)]


_TEXT_OR_OTHER = Discriminator(lambda value: "<text>" if isinstance(value, str) else "<other>")
_LIST_OR_OTHER = Discriminator(lambda value: "<list>" if isinstance(value, list) else "<other>")
_Text = Annotated[str, Tag("<text>")]


class Table(pydantic.BaseModel):
    """The base of a file's tables. An unknown key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


class PublishTable(Table):
    """One entry of a router's `publish`. The keys past `private` are flags of its server."""

    folder: Annotated[str, Field(min_length=1)]
    prefix: Annotated[
        str, AfterValidator(lambda text: names.uri(names.parse(text, may_be_root=True)))
    ]
    private: bool | None = None
    dotfiles: bool | None = None
    exclude: list[str] | None = None
    poll: bool | None = None
    settle: _Time | None = None
    chunks: Annotated[Whole, Field(ge=1, le=MAX_CHUNKS)] | None = None
    max_files: Annotated[Whole, Field(ge=1)] | None = None
    revalidate: _Time | None = None
    buffer: Size | None = None


class SiteKeys(Table):
    """The keys of a `[[router]]` that only `ndnweave deploy` reads."""

    address: str | None = None
    gateway: Annotated[str, BeforeValidator(_port_as_text)] | None = None
    metrics: Annotated[str, BeforeValidator(_port_as_text)] | None = None
    publish: list[PublishTable] = []
    broker: Annotated[bool | int, BeforeValidator(_broker)] = False
    controller: Annotated[bool | str, BeforeValidator(_controller)] = False


class RouterTable(SiteKeys):
    """One `[[router]]`."""

    name: RouterName
    cache: Size | None = None
    domain: Annotated[str, AfterValidator(_domain)] | None = None
    position: Annotated[list[FiniteFloat], Field(min_length=2, max_length=2)] | None = None


class Conditions(Table):
    """What the testbed makes a link do to packets."""

    delay: Annotated[Seconds, Field(le=10)] | None = None
    loss: Annotated[Share, Field(lt=1)] | None = None
    bandwidth: Annotated[float, BeforeValidator(_bandwidth)] | None = None


class LinkTable(Conditions):
    """One `[[link]]`."""

    ends: Ends
    cost: Amount = 1
    encrypted: bool | None = None


class ContentTable(Table):
    """One `[[content]]`."""

    name: ContentName
    servers: Routers
    file: str | None = None
    size: Size | None = None
    chunks: Chunks | None = None
    protect: Protect = None


class DemandTable(Table):
    """One `[[demand]]` that names its router and content."""

    router: str
    content: ContentName
    rate: Amount = 1


class OutageTable(Table):
    """One `[[outage]]`."""

    router: str | None = None
    link: Ends | None = None
    at: Seconds
    until: Seconds | None = None


class WaxmanTable(Table):
    """A `topology` that is drawn at random."""

    waxman: Annotated[Whole, Field(ge=2, le=MAX_ROUTERS)]
    alpha: Annotated[float, Field(gt=0, le=10)] = 0.7
    beta: Annotated[float, Field(gt=0, le=1)] = 0.7


_Waxman = Annotated[WaxmanTable, Tag("<other>")]
_Graph = Annotated[pydantic.InstanceOf[Graph], Tag("<graph>")]


class CatalogueTable(Table):
    """A class of like contents, which are generated."""

    count: Annotated[Whole, Field(ge=1, le=MAX_CONTENTS)]
    size: Size
    chunks: Chunks | None = None
    protect: Protect = None
    prefix: ContentName = "/c"
    servers: Annotated[
        Annotated[Routers, Tag("<list>")] | Annotated[Whole, Field(ge=1), Tag("<other>")],
        _LIST_OR_OTHER,
    ] = 1


class ZipfTable(Table):
    """A `demand` that follows Zipf's law."""

    zipf: Annotated[float, Field(ge=0, le=10)]
    q: Annotated[float, Field(ge=0, le=1e9)] = 0
    rate: Amount = 1
    prefix: ContentName | None = None
    per_router: Annotated[Whole, Field(ge=1)] | None = None
    routers: Routers | None = None


class ScenarioFile(Table):
    """The top level of a scenario file."""

    seed: Whole = 0
    topology: Annotated[_Text | _Waxman | _Graph, Discriminator(_topology_form)] | None = None
    cost: str | None = None
    matrix: Annotated[_Text | Annotated[bool, Tag("<other>")], _TEXT_OR_OTHER] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    cache: Annotated[
        Annotated[Share, Tag("<text>")] | Annotated[Size, Tag("<other>")],
        Discriminator(_cache_form),
    ] = 0
    """An int is bytes; a float is a share of all contents."""
    protect: Protect = None
    domains: Annotated[Whole, Field(ge=1, le=MAX_ROUTERS)] | None = None
    detour: Annotated[float, Field(ge=1, le=1e6)] = 1.0
    max_utilisation: Annotated[Share, Field(gt=0)] | None = None
    encrypted: bool = True
    emulate: Conditions = Conditions()
    router: Annotated[list[RouterTable], Field(max_length=MAX_ROUTERS)] = []
    link: Annotated[list[LinkTable], Field(max_length=MAX_LINKS)] = []
    content: Annotated[list[ContentTable], Field(max_length=MAX_CONTENTS)] = []
    catalogue: Annotated[
        Annotated[list[CatalogueTable], Tag("<list>")] | Annotated[CatalogueTable, Tag("<other>")],
        _LIST_OR_OTHER,
    ] = []
    demand: Annotated[
        Annotated[list[DemandTable], Field(max_length=MAX_DEMANDS), Tag("<list>")]
        | _Text
        | Annotated[list[ZipfTable], Tag("<classes>")]
        | Annotated[ZipfTable, Tag("<other>")],
        Discriminator(_demand_form),
    ] = []
    outage: list[OutageTable] = []
