"""Retransmission suppression, with NFD's intervals."""

FIRST, MOST = 0.01, 0.25
"""After an Interest is forwarded, the next for that entry is held back for this long."""


def doubled(interval: float) -> float:
    return min(MOST, 2 * interval)
