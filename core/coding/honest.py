"""Decoding a generation when some of its symbols are wrong, and telling which."""

from collections import deque
from collections.abc import Callable, Collection, Hashable, Sequence

from ndnweave.coding.codec import Decoder, Symbol, encode, split

MOST_TRIES = 20_000
"""Decodings of one generation, so that many faulty caches cost seconds at most."""


def decode_honest(
    symbols: Sequence[tuple[Hashable, Symbol]],
    chunks: int,
    matches: Callable[[bytes], bool],
    suspects: Collection[Hashable] = (),
) -> bytes | None:
    """The padded generation, if m of the symbols give one that `matches`. Each has its source.

    When m symbols fail, one of their sources is faulty, so each is left out in turn. Where no
    choice of whole sources will do, single symbols are left out.
    """
    ordered = sorted(symbols, key=lambda pair: pair[0] in suspects)
    each_apart = [(at, symbol) for at, (_, symbol) in enumerate(ordered)]
    return _search(ordered, chunks, matches) or _search(each_apart, chunks, matches)


def is_wrong(symbol: Symbol, generation: bytes, chunks: int) -> bool:
    return encode(bytes(symbol[:chunks]), split(generation, chunks)) != symbol


def _search(
    symbols: Sequence[tuple[Hashable, Symbol]], chunks: int, matches: Callable[[bytes], bool]
) -> bytes | None:
    waiting, seen = deque([frozenset[Hashable]()]), set[frozenset[Hashable]]()
    for _ in range(MOST_TRIES):
        if not waiting:
            break
        left_out, decoder, used = waiting.popleft(), Decoder(chunks), {}
        for source, symbol in symbols:
            if decoder.missing and source not in left_out and decoder.add(symbol):
                used[source] = left_out | {source}
        if not decoder.missing:
            if matches(generation := decoder.decode()):
                return generation
            fresh = [more for more in used.values() if more not in seen][: MOST_TRIES - len(seen)]
            seen.update(fresh)
            waiting += fresh
    return None
