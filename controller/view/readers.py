"""Which names a reader of the live view or of the metrics may see."""

import time

from ndnweave.control.observer import Observer
from ndnweave.daemon.watched import Watched
from ndnweave.trust.clearance import Clearance
from ndnweave.trust.policy import Policy
from ndnweave.wire.packets import Reason


class Readers:
    """Checks tokens by the latest policy, of the operator's file and of the broker."""

    def __init__(self, file: Watched[Policy], observer: Observer) -> None:
        self._file, self._observer, self._policy = file, observer, file.value

    def clearance(self, token: str | None) -> Clearance | None:
        policy = self._policy = self._file.value.latest(self._policy.text).latest(
            self._observer.policy
        )
        given = Reason.NO_TOKEN if token is None else policy.token(token)
        return policy.clearance(given, time.time())
