"""Daemons' logs, as text or as one JSON object for each line."""

import json
import logging
from datetime import UTC, datetime

from ndnweave.trust.bearer import redacted


class Text(logging.Formatter):
    """Leaves tokens out, which a library may quote from a malformed request."""

    def format(self, record: logging.LogRecord) -> str:
        return redacted(super().format(record))


class JsonLines(logging.Formatter):
    """Formats a record as one JSON object."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "source": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return redacted(json.dumps(line))


def set_up(form: str) -> None:
    handler = logging.StreamHandler()
    text = Text("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(JsonLines() if form == "json" else text)
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("ndnweave").setLevel(logging.INFO)
    logging.captureWarnings(True)
