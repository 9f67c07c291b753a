"""Hedged reads with one slow holder in ten, for coded rows and for copies, in simulated time."""

import sys
from math import inf
from pathlib import Path

from ndnweave.terminal.tables import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rig.stragglers import HOLDERS, measure, slow_down, star, warmed

FETCHES, FETCHES_PER_TURN = 1000, 100


def run(chunks: int, slowed: str, hedge_after: float | None) -> tuple[list[float], int]:
    network = warmed(star(chunks, files=20), hedge_after=hedge_after)

    def before_each(number: int) -> None:
        turn, rest = divmod(number, FETCHES_PER_TURN)
        if slowed != "none" and not rest:
            slow_down(network, [HOLDERS[turn % len(HOLDERS) if slowed == "in turn" else 0]])

    seconds, traffic = measure(network, FETCHES, before_each)
    return [seconds[FETCHES * share // 100 - 1] for share in (50, 99, 100)], traffic.wire.total()


def main() -> None:
    rows = []
    for name, chunks in (("10 rows of 8", 8), ("3 copies", 1)):
        for slowed in ("none", "one", "in turn"):
            plain, hedged = (run(chunks, slowed, after) for after in (inf, None))
            times = (f"{1000 * each[0][at]:.0f}" for at in range(3) for each in (plain, hedged))
            rows.append([name, slowed, *times, f"{hedged[1] / plain[1] - 1:+.1%}"])
    times = [title for each in ("p50", "p99", "worst") for title in (f">{each}, ms", ">hedged")]
    print_table(["stored as", "slow", *times, ">bytes"], rows)


if __name__ == "__main__":
    main()
