"""One router's part in one content's plan, as the controller sends it."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ndnweave.coding.layout import Layout
from ndnweave.control.fields import RARE, Chunks, ContentName, Count, Hex, Model, RouterName, Stamp
from ndnweave.wire.names import MAX_ROUTER_NAME

Coding = Literal["deterministic", "random"]
RowNumber = Annotated[int, Field(ge=0, le=255)]


def _short(symbol: str) -> str:
    if len(symbol.encode()) > MAX_ROUTER_NAME + 8:
        raise ValueError("a symbol's name is too long")
    return symbol


SymbolName = Annotated[str, AfterValidator(_short)]
"""The router that makes the symbol, a colon, and a number."""


class Made(Model):
    """A symbol that this router makes. Random coding leaves out GEV and coefficients."""

    symbol: SymbolName
    source: Literal["cache", "server", "mix"]
    gev: Hex = ""
    """From a cache or a server: the row to send."""
    inputs: list[SymbolName] = []
    coefficients: Hex = ""


class Flow(Model):
    """A flow entry: the symbols that a router caches, gets, makes and gives."""

    id: Annotated[str, Field(pattern=r"^[0-9a-f]{8}$")]
    """A digest of the content's whole wiring: equal in two plans that treat it alike."""
    content: ContentName
    version: Count
    size: Count
    chunks: Chunks
    coding: Coding
    shared: bool = True
    """Whether requesters fetch together, so that a packet is held for those that are late."""
    cached: Annotated[int, Field(ge=0, le=128)] = 0
    gevs: list[Hex] = []
    """The cached rows, under deterministic coding."""
    protect: Count | None = None
    """If it is set, the rows are filled at once."""
    stamp: Stamp = 0
    """Of a protected version. A cache keeps it with the signed metadata."""
    orphan: bool = False
    """Whether they must be made from other caches' rows."""
    get: dict[RouterName, list[SymbolName]] = {}
    """The symbols to get from each neighbour."""
    rows: dict[SymbolName, RowNumber] = {}
    """The row numbers of those that may be cached on the path."""
    spread: dict[SymbolName, tuple[Annotated[str, Field(max_length=100)], RowNumber]] = {}
    """Those that may take other paths: each with its cache, or "" for a server, and its row."""
    make: list[Made] = []
    """In an order that puts each mix after its inputs."""
    give: dict[RouterName, list[SymbolName]] = {}
    """The symbols that each neighbour will ask for."""
    deliver: list[SymbolName] = []
    """At a requester, the symbol behind each sequence number."""
    draws: Annotated[list[RowNumber], RARE] = []
    """The numbers of their rows, if there are `spares`."""
    spares: Annotated[dict[RouterName, list[RowNumber]], RARE] = {}
    """The rows that a hedged read may take in their place, at the nearest caches first."""

    @property
    def layout(self) -> Layout:
        return Layout(self.size, self.chunks)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        fixed = self.coding == "deterministic"
        digits = 2 * self.chunks if fixed else 0
        if len(self.gevs) != self.cached * fixed or any(len(gev) != digits for gev in self.gevs):
            raise ValueError("the GEVs do not match the cached rows")
        here = [symbol for symbols in self.get.values() for symbol in symbols]
        for made in self.make:
            if made.source == "mix":
                sound = 0 < len(made.inputs) <= 256 and set(made.inputs) <= set(here)
                sound &= len(made.coefficients) == 2 * len(made.inputs) * fixed
            elif made.source == "cache":
                sound = made.gev in self.gevs if fixed else self.cached > 0
            else:
                sound = len(made.gev) == digits
            if not sound:
                raise ValueError(f"symbol {made.symbol} cannot be made as described")
            here.append(made.symbol)
        if len(set(here)) != len(here):
            raise ValueError("a symbol has two sources")
        if not set(here) >= set(self.deliver).union(*self.give.values()):
            raise ValueError("a symbol has no source")
        if len(self.deliver) not in (0, self.chunks):
            raise ValueError("a requester needs one symbol for each chunk")
        if len(self.draws) not in (0, len(self.deliver)):
            raise ValueError("the draws do not match the delivered symbols")
        return self
