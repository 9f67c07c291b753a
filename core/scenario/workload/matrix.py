"""A demand matrix, which shapes where generated contents are served and who asks for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np
from numpy.typing import NDArray

from ndnweave.errors import BadInput
from ndnweave.scenario.warnings import Warnings


@dataclass(frozen=True)
class Matrix:
    """The traffic between each pair of routers."""

    traffic: dict[str, dict[str, float]]
    """How much each router sends to each. Data flows this way, so the receiver is the requester."""
    sent: dict[str, float]

    @classmethod
    def of(cls, entries: Iterable[tuple[str, str, float]], warnings: Warnings) -> "Matrix | None":
        """None if there is no traffic."""
        pairs: dict[tuple[str, str], float] = {}
        for source, target, amount in entries:
            if amount:
                pairs[source, target] = pairs.get((source, target), 0) + amount
        senders, receivers = ({pair[end] for pair in pairs} for end in (0, 1))
        # An undirected matrix lists each pair once, in an order that means nothing.
        if senders & receivers and not any(pair[::-1] in pairs for pair in pairs):
            warnings.add(
                "the demand matrix gives no pair in both directions, so each holds for both",
                *(" to ".join(pair) for pair in pairs),
            )
            pairs |= {(target, source): amount for (source, target), amount in pairs.items()}
        traffic: dict[str, dict[str, float]] = {}
        for (source, target), amount in pairs.items():
            traffic.setdefault(source, {})[target] = amount
        sent = {source: sum(row.values()) for source, row in traffic.items()}
        return cls(traffic, sent) if traffic else None

    def draw_servers(self, count: int, rng: Random) -> list[str]:
        """Different routers, each with a chance in proportion to what it sends."""
        left, drawn = dict(self.sent), []
        for _ in range(count):
            drawn += rng.choices(list(left), list(left.values()))
            del left[drawn[-1]]
        return drawn

    def shares(
        self, servers: Sequence[tuple[str, ...]], askers: Sequence[str], warnings: Warnings
    ) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """Rows that split requests among `askers`, with a mean of 1, and each content's row."""
        rows = {s: np.array([to.get(a, 0.0) for a in askers]) for s, to in self.traffic.items()}
        received = np.sum(list(rows.values()), axis=0)
        if not received.any():
            raise BadInput("matrix: none of the routers that ask receives any traffic")
        groups = {group: at for at, group in enumerate(dict.fromkeys(servers))}
        table = np.zeros((len(groups), len(askers)))
        for group, at in groups.items():
            table[at] = sum(rows.get(server, 0.0) for server in group)
            if not table[at].any():
                table[at] = received
                warnings.add(
                    "servers that send the requesters nothing in the demand matrix are asked in "
                    "proportion to all that each receives",
                    *group,
                )
        table *= len(askers) / table.sum(axis=1, keepdims=True)
        return table, np.array([groups[group] for group in servers], np.intp)
