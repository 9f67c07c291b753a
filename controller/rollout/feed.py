"""Tells routers which names have changed, so that they can trust the metadata that they cache."""

from collections.abc import Callable

from ndnweave.control.domains import Lead
from ndnweave.control.fields import Message
from ndnweave.control.messages import Versions
from ndnweave.control.sync import Primary
from ndnweave.controller.state.view import NetworkView

_PAGE = 50
"""Names, which a router reads and looks up in a few milliseconds."""


class Feed:
    """The primary of a table that is never sent whole. An empty snapshot says that anything may
    have changed, and takes the place of a great many changes."""

    def __init__(
        self, network: NetworkView, epoch: int, publish: Callable[[Message], None]
    ) -> None:
        self._network, self._epoch, self._publish = network, epoch, publish
        self._table = Primary[str](tuple, _PAGE, Versions.REPEAT_SECONDS)
        self._table.start_snapshot()

    def reconcile(self, now: float) -> bool:
        network, table = self._network, self._table
        if not any(network.owners.own.values()):  # no router of its own has a cache
            return True
        if (changed := network.contents.take_changed()) is None:
            table.start_snapshot()
        table.on_changes(changed or ())
        table.has_more = not network.contents.is_whole
        domain, most = network.owners.domain or Lead.NO_DOMAIN, len(table.backlog) // _PAGE + 1
        for keys, header in table.pages(now, most, is_urgent=bool(table.backlog)):
            entries = ((name, network.catalogue.get(name)) for name in keys)
            header["contents"] = {n: e.version if e and e.servers else None for n, e in entries}
            self._publish(Versions.model_construct(domain=domain, session=self._epoch, **header))
        return True
