"""The keys of a scenario file, and what each may hold."""

import re
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from ndnweave.wire import names

_SIZE = re.compile(r"(\d+(?:\.\d+)?) *(?:([kKMGT])(i?)B|([kmgt])(i?)b|B)?")


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def parse_size(value: Any) -> Any:
    """Bytes, from a whole number or from text such as "64MB" or "1GiB"."""
    if not isinstance(value, str):
        return _whole(value)
    match = _SIZE.fullmatch(value.strip())
    if not match:
        raise ValueError(f'{value!r} is not a size; write bytes, or text like "64MB" or "1GiB"')
    letter, binary = match[2] or match[4], match[3] or match[5]
    power = "kmgt".index(letter.lower()) + 1 if letter else 0
    size = Decimal(match[1]) * (1024 if binary else 1000) ** power
    if not letter and size % 1:
        raise ValueError(f"{value!r} is not a whole number of bytes")
    return int(size)


def _content_name(text: str) -> str:
    names.parse(text)
    return text


Size = Annotated[int, BeforeValidator(parse_size), Field(ge=0, le=1 << 53)]
Amount = Annotated[float, Field(ge=0, le=1e12, allow_inf_nan=False)]
RouterName = Annotated[str, AfterValidator(names.check_router)]
ContentName = Annotated[str, AfterValidator(_content_name)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class RouterTable(Table):
    name: RouterName
    cache: Size = 0


class LinkTable(Table):
    ends: Annotated[list[str], Field(min_length=2, max_length=2)]
    cost: Amount = 1


class ContentTable(Table):
    name: ContentName
    servers: Annotated[list[str], Field(min_length=1)]
    file: str | None = None
    size: Size | None = None
    chunks: Annotated[int, BeforeValidator(_whole), Field(ge=1, le=1_000_000)] | None = None


class DemandTable(Table):
    router: str
    content: ContentName
    rate: Amount = 1


class ScenarioFile(Table):
    router: Annotated[list[RouterTable], Field(min_length=1)]
    link: list[LinkTable] = []
    content: list[ContentTable] = []
    demand: list[DemandTable] = []
