"""Coding speed, in bytes of source data for each second, for every instruction set here."""

import os
import statistics
import time
from collections.abc import Callable

from ndnweave.coding import _gf256, codec, fallback
from ndnweave.coding.layout import SYMBOL_BYTES
from ndnweave.tables import print_table

CHUNKS = 16


def rate(work: Callable[[], object], size: int) -> float:
    """The median GB/s of five runs of a tenth of a second."""
    rates = []
    for _ in range(5):
        started, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - started) < 0.1:
            work()
            calls += 1
        rates.append(calls * size / elapsed / 1e9)
    return statistics.median(rates)


def measure() -> list[str]:
    plain = os.urandom(CHUNKS * SYMBOL_BYTES)
    sources = codec.split(plain, CHUNKS)
    gevs = [codec.nonzero(os.urandom(CHUNKS)) for _ in range(CHUNKS + 4)]
    symbols = [codec.encode(gev, sources) for gev in gevs]

    def decode() -> bytes:
        """All of it: elimination on dense GEVs as each symbol arrives, then the payloads."""
        decoder = codec.Decoder(CHUNKS)
        for symbol in symbols:
            decoder.add(symbol)
        return decoder.decode()

    if decode() != plain:
        raise SystemExit("the decoder is wrong")
    rates = (
        rate(lambda: codec.encode(gevs[0], sources), SYMBOL_BYTES),
        rate(lambda: codec.recode(gevs[0], symbols[:CHUNKS]), SYMBOL_BYTES),
        rate(decode, len(plain)),
    )
    return [f"{value:.2f}" for value in rates]


def main() -> None:
    rows = []
    for name in _gf256.instruction_sets():
        _gf256.use(name)
        rows.append([name, *measure()])
    codec.combine, codec.absorb = fallback.combine, fallback.absorb
    rows.append(["NumPy", *measure()])
    print_table([f"GB/s at m = {CHUNKS}", ">encode", ">recode", ">full decode"], rows)


if __name__ == "__main__":
    main()
