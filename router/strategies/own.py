"""Loads the strategies of a user's files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ndnweave.caching.eviction import EvictionPolicy
from ndnweave.caching.strategies import CachingStrategy
from ndnweave.control.fields import STRATEGY_NAME
from ndnweave.errors import BadInput
from ndnweave.plugins import check_complete, classes_in
from ndnweave.router.strategies.base import ForwardingStrategy
from ndnweave.router.strategies.dispatch import Kind


def load(*paths: Path) -> tuple[list[Kind], dict[str, Any]]:
    """Forwarding strategies, and by their names the classes for on-path caching."""
    forwarding, caching = [], dict[str, Any]()
    for path in paths:
        defined = classes_in(path, ForwardingStrategy, CachingStrategy, EvictionPolicy)
        others = {k.__name__: k for k in defined if not issubclass(k, ForwardingStrategy)}
        if not (kinds := _forwarding(path, defined)) and not others:
            raise BadInput(
                f"{path}: it defines no subclass of ForwardingStrategy with a NAME, "
                "nor one of CachingStrategy or EvictionPolicy"
            )
        forwarding += kinds
        caching |= others
    return forwarding, caching


def _forwarding(path: Path, defined: Iterable[Any]) -> list[Kind]:
    """The forwarding strategies among the classes of a user's file."""
    kinds = [k for k in defined if issubclass(k, ForwardingStrategy) and vars(k).get("NAME")]
    for kind in kinds:
        if not re.fullmatch(STRATEGY_NAME, str(kind.NAME)) or not isinstance(kind.NAME, str):
            raise BadInput(f"{path}: the NAME {kind.NAME!r} must be letters, digits, - and _")
        check_complete(path, kind)
    return kinds
