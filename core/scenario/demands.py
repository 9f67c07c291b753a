"""Demand in arrays, since a large catalogue has millions of entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Demand:
    """How often one router's users fetch one content."""

    router: str
    content: str
    rate: float = 1.0


@dataclass(frozen=True, eq=False)
class Demands(Sequence[Demand]):
    """Entry i says that `router_names[routers[i]]` wants `content_names[contents[i]]`."""

    router_names: tuple[str, ...]
    content_names: tuple[str, ...]
    routers: NDArray[np.int32]
    contents: NDArray[np.int32]
    rates: NDArray[np.float64]

    @classmethod
    def of(
        cls, demands: Sequence[Demand], routers: tuple[str, ...], contents: tuple[str, ...]
    ) -> "Demands":
        """With indices into these names."""
        wanted = routers, contents
        if isinstance(demands, cls) and (demands.router_names, demands.content_names) == wanted:
            return demands
        router_at, content_at = ({n: at for at, n in enumerate(ns)} for ns in (routers, contents))
        askers = np.array([router_at[demand.router] for demand in demands], np.int32)
        asked = np.array([content_at[demand.content] for demand in demands], np.int32)
        return cls(*wanted, askers, asked, np.array([d.rate for d in demands], np.float64))

    def plus(self, routers: NDArray[np.int64], contents: NDArray[np.int64]) -> "Demands":
        """With more demands, at a rate of 0."""
        askers = np.append(self.routers, routers).astype(np.int32)
        asked = np.append(self.contents, contents).astype(np.int32)
        rates = np.append(self.rates, np.zeros(len(routers)))
        return Demands(self.router_names, self.content_names, askers, asked, rates)

    def where(self, chosen: NDArray[np.bool_] | slice) -> "Demands":
        columns = self.routers[chosen], self.contents[chosen], self.rates[chosen]
        return Demands(self.router_names, self.content_names, *columns)

    def __len__(self) -> int:
        return len(self.rates)

    @overload
    def __getitem__(self, at: int) -> Demand: ...
    @overload
    def __getitem__(self, at: slice) -> "Demands": ...
    def __getitem__(self, at: int | slice) -> "Demand | Demands":
        if isinstance(at, slice):
            return self.where(at)
        router, content = self.router_names[self.routers[at]], self.content_names[self.contents[at]]
        return Demand(router, content, float(self.rates[at]))

    def __iter__(self) -> Iterator[Demand]:
        return map(self.__getitem__, range(len(self)))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Demands) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        ):
            return True
        return isinstance(other, Sequence) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self))
