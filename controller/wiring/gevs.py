"""Deterministic coding: GEVs and mixing coefficients that give every requester rank m."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from random import Random
from zlib import crc32

from ndnweave.coding import mds
from ndnweave.coding.codec import Span, nonzero, recode, unit_gev
from ndnweave.controller.wiring.symbols import Symbol, SymbolGraph
from ndnweave.errors import Failure

_RANDOM_TRIES = 10_000
"""A try fails once in 256 for each requester, so this many fail only if all would."""


class Code:
    """The rows of each cache, the GEV of each symbol, and the coefficients of each mix."""

    def __init__(
        self,
        graph: SymbolGraph,
        placement: Mapping[str, int],
        held: Mapping[str, list[bytes]],
        *,
        plain: bool = False,
        distinct: bool = False,
    ) -> None:
        """`held` has the rows that caches hold now. They stay wherever they can.

        With `plain`, a whole copy is of source chunks, which is what on-path caching has.
        With `distinct`, no two caches have the same row while any of the 256 is free.
        """
        self._distinct, self._plain = distinct, plain and not distinct
        self._cauchy = mds.gevs(graph.chunks)[graph.chunks :]
        self._graph = graph
        self._chunks = graph.chunks
        self._rng = Random(0)
        self._users: dict[Symbol, list[tuple[str, int]]] = {s: [] for s in graph.symbols}
        for requester, chains in graph.paths.items():
            for place, symbols in enumerate(chains):
                for symbol in symbols:
                    self._users[symbol].append((requester, place))
        self._spans = {requester: Span(graph.chunks) for requester in graph.paths}
        self.gevs: dict[Symbol, bytes] = {}
        self.coefficients: dict[Symbol, bytes] = {}
        self.rows = {router: [b""] * count for router, count in placement.items()}
        self._choose_rows(held)
        self._choose_server_symbols()
        self._choose_mixes()
        for requester, chains in graph.paths.items():
            if not self._independent(self.gevs[symbols[-1]] for symbols in chains):
                raise Failure(f"the code does not give {requester!r} full rank")

    def _choose_rows(self, held: Mapping[str, list[bytes]]) -> None:
        symbols = {(s.router, s.row): s for s in self._graph.symbols if s.source == "cache"}
        slots = [(router, row) for router, rows in self.rows.items() for row in range(len(rows))]
        in_use = {gev for rows in held.values() for gev in rows}
        chunks, numbers, given = self._chunks, mds.numbers(self._chunks), set[bytes]()
        # Caches that keep rows choose first. Past 256 rows, the check of independence lets
        # caches that share no requester use the same ones.
        for router, row in sorted(slots, key=lambda slot: slot[1] >= len(held.get(slot[0], ()))):
            # Each router starts at its own place, so the rows of one that is down stay free.
            start = crc32(router.encode()) % len(self._cauchy)
            pool = self._cauchy[start:] + self._cauchy[:start]
            taken = {numbers[gev] % chunks for gev in self.rows[router] if gev in numbers}
            unused = (gev for gev in pool if gev not in in_use)
            apart = (g for g in pool if g not in in_use and numbers[g] % chunks not in taken)
            is_plain = self._plain and len(self.rows[router]) == chunks
            sources = mds.gevs(chunks)[: chunks * is_plain]
            own = (gev for gev in held.get(router, ()) if not self._distinct or gev not in given)
            free = (gev for gev in mds.gevs(chunks) if self._distinct and gev not in given)
            candidates = chain(own, sources, apart, unused, free, pool, self._random(chunks))
            fresh = (gev for gev in candidates if gev not in self.rows[router])
            symbol = symbols.get((router, row))
            self.rows[router][row] = self._give(symbol, fresh) if symbol else next(fresh)
            in_use.add(self.rows[router][row])
            given.add(self.rows[router][row])

    def _choose_server_symbols(self) -> None:
        # Unit vectors first: the server then sends source symbols, with nothing to compute.
        units = [unit_gev(index, self._chunks) for index in range(self._chunks)]
        for symbol in self._graph.symbols:
            if symbol.source == "server":
                turned = units[symbol.row :] + units[: symbol.row]
                self._give(symbol, chain(turned, self._cauchy, self._random(self._chunks)))

    def _give(self, symbol: Symbol, candidates: Iterable[bytes]) -> bytes:
        """The first GEV that is new to every requester who draws on this source."""
        spans = [self._spans[requester] for requester, _ in self._users[symbol]]
        gev = next(gev for gev in candidates if not any(span.contains(gev) for span in spans))
        for span in spans:
            span.add(gev)
        self.gevs[symbol] = gev
        return gev

    def _choose_mixes(self) -> None:
        """Each requester's m chains stay independent, one mix at a time (Jaggi and Sanders)."""
        fronts = {
            requester: [self.gevs[symbols[0]] for symbols in chains]
            for requester, chains in self._graph.paths.items()
        }
        for symbol in self._graph.symbols:
            if symbol.source != "mix":
                continue
            for coefficients in self._random(len(symbol.inputs)):
                gev = recode(coefficients, [self.gevs[source] for source in symbol.inputs])
                for requester, place in self._users[symbol]:
                    fronts[requester][place] = gev
                if all(self._independent(fronts[user]) for user, _ in self._users[symbol]):
                    self.gevs[symbol], self.coefficients[symbol] = gev, coefficients
                    break

    def _independent(self, gevs: Iterable[bytes]) -> bool:
        span = Span(self._chunks)
        return all(span.add(gev) for gev in gevs)

    def _random(self, length: int) -> Iterator[bytes]:
        for _ in range(_RANDOM_TRIES):
            yield nonzero(self._rng.randbytes(length))
        raise Failure("GF(256) is too small for a code that serves all these requesters")
