"""Coding speed beside ISA-L, and for every instruction set here."""

import ctypes
import ctypes.util
import os
import statistics
import time
from collections.abc import Callable

from ndnweave.coding import _gf256, codec, fallback
from ndnweave.coding.layout import SYMBOL_BYTES
from ndnweave.terminal.tables import print_table

Work = Callable[[], object]
ROUNDS = 9


def speed(work: Work, size: int) -> float:
    """GB/s of output, over a twentieth of a second."""
    started, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < 0.05:
        for _ in range(10):
            work()
        calls += 10
    return calls * size / elapsed / 1e9


class Generation:
    def __init__(self, m: int) -> None:
        self.m, self.plain = m, os.urandom(m * SYMBOL_BYTES)
        self.sources = codec.split(self.plain, m)
        span, self.gevs = codec.Span(m), []
        while span.rank < m:
            gev = codec.nonzero(os.urandom(m))
            self.gevs += [gev] * span.add(gev)
        self.symbols = [codec.encode(gev, self.sources) for gev in self.gevs]
        self.sizes = {"encode": SYMBOL_BYTES, "recode": SYMBOL_BYTES, "decode": len(self.plain)}

    def ours(self) -> dict[str, Work]:
        def decode() -> bytes:
            """All of it: elimination on dense GEVs as each symbol arrives, then the payloads."""
            decoder = codec.Decoder(self.m)
            for symbol in self.symbols:
                decoder.add(symbol)
            return decoder.decode()

        return {
            "encode": lambda: codec.encode(self.gevs[0], self.sources),
            "recode": lambda: codec.recode(self.gevs[0], self.symbols),
            "decode": decode,
        }

    def isal(self, library: ctypes.CDLL) -> dict[str, Work]:
        """The same work, with every buffer and pointer table made beforehand."""
        m, buffer = self.m, ctypes.create_string_buffer
        tables, inverse, out = buffer(32 * m * m), buffer(m * m), buffer(m * (SYMBOL_BYTES + m))
        payloads = [symbol[m:] for symbol in self.symbols]
        sources, coded, bare = (
            (ctypes.c_char_p * m)(*map(bytes, rows))
            for rows in (self.sources, self.symbols, payloads)
        )
        outputs = (ctypes.c_void_p * m)(
            *(ctypes.addressof(out) + r * SYMBOL_BYTES for r in range(m))
        )
        matrix = b"".join(self.gevs)

        def multiply(factors: object, rows: object, count: int, length: int) -> object:
            library.ec_init_tables(m, count, factors, tables)
            library.ec_encode_data(length, m, count, tables, rows, outputs)
            return out

        def decode() -> object:
            library.gf_invert_matrix(buffer(matrix), inverse, m)
            return multiply(inverse, bare, m, SYMBOL_BYTES)

        return {
            "encode": lambda: multiply(self.gevs[0], sources, 1, SYMBOL_BYTES),
            "recode": lambda: multiply(self.gevs[0], coded, 1, SYMBOL_BYTES + m),
            "decode": decode,
        }


def against_isal() -> None:
    path = ctypes.util.find_library("isal")
    if path is None:
        print("ISA-L is not installed (Debian: libisal-dev), so it is left out.")
        return
    rows = []
    for m in (16, 32):
        generation = Generation(m)
        ours, theirs = generation.ours(), generation.isal(ctypes.CDLL(path))
        for name, size in generation.sizes.items():
            expected = ours[name]()[m if name == "encode" else 0 :]
            if not theirs[name]().raw.startswith(expected):
                raise SystemExit(f"ISA-L's {name} gives other bytes")
            pairs = [(speed(ours[name], size), speed(theirs[name], size)) for _ in range(ROUNDS)]
            medians = (f"{statistics.median(side):.1f}" for side in zip(*pairs, strict=True))
            rows.append(
                [f"{name}, m = {m}", *medians, f"{statistics.median(a / b for a, b in pairs):.2f}"]
            )
    print_table(["GB/s", ">ndnweave", ">ISA-L", ">ratio"], rows)


def by_instruction_set() -> None:
    generation, rows = Generation(16), []
    for name in [*_gf256.instruction_sets(), "NumPy"]:
        if name == "NumPy":
            codec.combine, codec.absorb = fallback.combine, fallback.absorb
        else:
            _gf256.use(name)
        works = generation.ours()
        if works["decode"]() != generation.plain:
            raise SystemExit(f"the {name} decoder is wrong")
        speeds = ([speed(works[k], size) for _ in range(3)] for k, size in generation.sizes.items())
        rows.append([name, *(f"{statistics.median(runs):.2f}" for runs in speeds)])
    print_table(["GB/s at m = 16", ">encode", ">recode", ">decode"], rows)


if __name__ == "__main__":
    against_isal()
    print()
    by_instruction_set()
