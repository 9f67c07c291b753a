"""The gateway's faces to its router: one for each token, so that the router alone decides."""

from collections import OrderedDict

from ndnweave.client.connection import Connection

_MOST_IDLE = 100
"""With the most readers, that is half of a router's faces."""


class Connections:
    """Lends them to requests, and keeps those that were used last."""

    def __init__(self, public: Connection) -> None:
        self.public = public
        self._busy: dict[str, tuple[Connection, int]] = {}
        self._idle = OrderedDict[str, Connection]()

    def take(self, token: str) -> Connection:
        if token in self._idle:
            self._busy[token] = self._idle.pop(token), 0
        connection, users = self._busy.get(token) or (self.public.with_token(token).open(), 0)
        self._busy[token] = connection, users + 1
        return connection

    def give_back(self, token: str) -> None:
        connection, users = self._busy.pop(token)
        if users > 1:
            self._busy[token] = connection, users - 1
        else:
            self._idle[token] = connection
            if len(self._idle) > _MOST_IDLE:
                self._idle.popitem(last=False)[1].close()
